"""Tell the user what a plan guarantees, against whom, and whether it can learn anything."""

import dataclasses
import math
from collections.abc import Collection, Iterator

from shuffle_fl._core.cohort import cohort_against_two
from shuffle_fl._protocol.analyzer import predicted_mse
from shuffle_fl._protocol.many_plan import ManyPlan
from shuffle_fl._protocol.plan import Plan, Shuffler
from shuffle_fl._protocol.wire import reports_bytes
from shuffle_fl._tuning.options import Options
from shuffle_fl._util.checks import MAX_REPORTS
from shuffle_fl._util.log import logger
from shuffle_fl._util.text import neighbours_in_words, rounded_up

_FEW_NODES = 200


def predicted_noise(plan: Plan, clients: int, clipping_norm: float | None = None) -> float:
    """The root of the expected squared l2 error in one round's mean update, at worst."""
    return math.sqrt(predicted_mse(plan, clients, clipping_norm=clipping_norm))


def log_summary(
    options: Options,
    plan: Plan | None,
    *,
    shuffler: Shuffler,
    sizes: Collection[int],
    sampled: Collection[int] = (),
) -> None:
    """`sizes` are the clients that each node answers for, where they are known. The guarantees are
    for all of them, and the noise for those `sampled`."""
    whom = "each person" if options.sites else "each client"
    _log_branch(
        f"Privacy of {whom} for the whole run, at delta {options.delta}, for "
        f"{neighbours_in_words(options.neighbours)} one:",
        list(_guarantees(options, plan, shuffler, sizes if options.sites else ())),
    )
    if plan is None:
        return
    clients = max(sum(sampled or sizes), plan.min_cohort) if plan.sites else plan.min_cohort
    ratio = predicted_noise(plan, clients) / plan.geometry.radius
    upload = reports_bytes(plan, max(sizes, default=1) if plan.sites else 1)
    _log_branch(
        f"Plan {plan.id}, for {plan.rounds} rounds:",
        [
            *_reports(plan),
            f"{plan.geometry.d} parameters, {plan.geometry.kept} numbers kept",
            f"Upload: {upload} bytes a {'site' if plan.sites else 'client'} and round",
            f"Predicted noise: {ratio:.3g} times the largest update",
        ],
    )
    if ratio > 1:
        _warn_of_noise(options, plan, ratio)
    if plan.max_rounds_per_client:
        logger.warning(
            "max_rounds_per_client counts by node id, which can change when a node reconnects. "
            "Only a client's ledger file then holds it to %d rounds; without one its epsilon "
            "could reach %s.",
            plan.max_rounds_per_client,
            rounded_up(_epsilon_in_every_round(plan)),
        )


def _reports(plan: Plan) -> Iterator[str]:
    if isinstance(plan, ManyPlan):
        yield f"t many | b {plan.training.b:.4g} | theta {plan.training.theta:.3g}"
        yield f"Noise multiplier {plan.noise_multiplier(1):.4g} | sample rate {plan.sample_rate:g}"
        return
    yield f"gamma {plan.gamma:.4g} | k {plan.k} | t {plan.t} | spread {plan.spread}"
    yield "Quantizer: " + (f"peak, with {plan.peak.rotations} rotations" if plan.peak else "round")


def warn_if_sites_weaken(
    options: Options, plan: Plan, before: Collection[int], now: Collection[int]
) -> None:
    """A small site has a larger local epsilon, and a large one knows more of the coins."""

    def hiding(sites: Collection[int]) -> tuple[int, float]:
        return min(sites), cohort_against_two(plan.min_cohort, sites) if len(
            sites
        ) > 2 else math.inf

    if before and hiding(now) != hiding(before):
        lines = "; ".join(_guarantees(options, plan, plan.shuffler, now))
        logger.warning("New sites change the guarantees for the whole run. %s.", lines)


def _guarantees(
    options: Options, plan: Plan | None, shuffler: Shuffler, sites: Collection[int]
) -> Iterator[str]:
    sealed = shuffler == "separate"
    yield f"Against whoever sees the model: epsilon {options.epsilon}"
    if options.sites:
        yield f"Against another site: epsilon {options.epsilon}"
    if plan and len(sites) > 2:
        yield f"Against two sites together: epsilon {rounded_up(plan.epsilon_against_two(sites))}"
    if sealed:
        yield (
            f"Against this server: epsilon {options.epsilon}, unless it colludes with the shuffler "
            "or, if that keeps no roster, forges clients"
        )
    local = "(known once nodes are sampled)"
    if plan:
        local = rounded_up(plan.epsilon(among=min(sites, default=1)))
    if shuffler == "sites":
        yield f"Against this server, even together with one site: epsilon {options.epsilon}"
        yield f"Against this server with all other sites, or a stolen key: local epsilon {local}"
    elif plan and plan.blind:
        yield f"The shuffler is blind ({plan.blind}), and sees no reports"
        yield f"Against both together, or a shuffler that tampers: local epsilon {local}"
    elif sealed and plan is None and options.blind is not False:
        yield f"Against the shuffler and this server together: local epsilon {local}"
    else:
        seen = "each site's pooled reports" if options.sites else "each client's reports"
        party = "the shuffler" if sealed else "this server"
        yield f"Against {party}, which sees {seen}: local epsilon {local}"
    cohort = plan.min_cohort if plan else "min_cohort"
    honest = "people outside the largest site" if options.sites else "honest clients"
    yield f"All but the local epsilon assume {cohort} {honest} a round"


def _epsilon_in_every_round(plan: Plan) -> float:
    too_many = plan.t * plan.rounds + plan.reports(rounds=0) > MAX_REPORTS
    if too_many and not isinstance(plan, ManyPlan):
        return math.inf
    return dataclasses.replace(plan, max_rounds_per_client=None).epsilon()


def _warn_of_noise(options: Options, plan: Plan, ratio: float) -> None:
    few_nodes = not options.sites and plan.min_cohort < _FEW_NODES
    logger.warning(
        "The noise will swamp the update: with %d clients it is %.3g times the largest update "
        "that clipping allows. Use more clients (a simulation can host thousands with "
        "LocalGrid and block_size=), %sfewer parameters (trainable= or m=), fewer rounds or a "
        "larger epsilon.%s",
        plan.min_cohort,
        ratio,
        "" if options.t == "many" else 't="many", ',
        " If each node holds many people's records, as a hospital does, protect the people and not "
        "the nodes, with sites=True: see docs/sites.md."
        if few_nodes
        else "",
    )


def _log_branch(title: str, lines: list[str]) -> None:
    logger.info("\t├──> %s", title)
    for number, line in enumerate(lines, 1):
        logger.info("\t│\t%s── %s", "└" if number == len(lines) else "├", line)
