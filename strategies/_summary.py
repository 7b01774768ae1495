"""Tell the user what a plan guarantees, against whom, and whether it can learn anything."""

import math

from shuffle_fl._protocol.analyzer import predicted_mse
from shuffle_fl._protocol.plan import Plan
from shuffle_fl._protocol.wire import upload_bytes
from shuffle_fl._util.log import logger
from shuffle_fl._util.text import rounded_up

from ._settings import Settings


def predicted_noise(plan: Plan, cohort: int) -> float:
    """The root of the expected squared l2 error in one round's mean update, at worst."""
    mse = predicted_mse(plan, cohort)
    return math.sqrt(mse)


def log_summary(settings: Settings, plan: Plan | None) -> None:
    logger.info("\t├──> Privacy for the whole run, at delta %s:", settings.delta)
    logger.info("\t│\t├── Against whoever sees the model: epsilon %s", settings.epsilon)
    if settings.separate_shuffler:
        logger.info("\t│\t├── Against this server: the same, unless it colludes with the shuffler")
        logger.info("\t│\t│   or, if that keeps no roster, forges clients")
    logger.info(
        "\t│\t├── Against %s, which sees each client's reports: local epsilon %s",
        "the shuffler" if settings.separate_shuffler else "this server",
        rounded_up(plan.epsilon(among=1)) if plan else "(known once nodes are sampled)",
    )
    cohort = plan.min_cohort if plan else "min_cohort"
    logger.info("\t│\t└── All but the local epsilon assume %s honest clients a round", cohort)
    if plan is None:
        return
    geometry = plan.geometry
    ratio = predicted_noise(plan, plan.min_cohort) / geometry.radius
    logger.info("\t├──> Plan %s, for %d rounds:", plan.id, plan.rounds)
    logger.info("\t│\t├── gamma %.4g | k %d | t %d", plan.gamma, plan.k, plan.t)
    logger.info("\t│\t├── %d parameters, %d numbers kept", geometry.d, geometry.kept)
    logger.info("\t│\t├── Upload: %d bytes a client and round", upload_bytes(plan))
    logger.info("\t│\t└── Predicted noise: %.3g times the largest update", ratio)
    if ratio > 1:
        logger.warning(
            "The noise will swamp the update: with %d clients it is %.3g times the largest update "
            "that clipping allows. Use more clients (a simulation can host thousands with "
            "LocalGrid and block_size=), %sfewer parameters (trainable= or m=), fewer rounds or a "
            "larger epsilon.",
            plan.min_cohort,
            ratio,
            "" if settings.t == "auto" else 't="auto", ',
        )


def warn_about_evaluation() -> None:
    logger.warning(
        "Client-side evaluation sends exact metrics, which no epsilon here covers. "
        'Clients refuse it unless they use ShuffleMod(allow="evaluate").'
    )
