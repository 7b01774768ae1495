"""Start Flower and Ray on loopback, with no outside traffic, and stop what was started."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

QUIET = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # keeps Ray on loopback, on Linux too
}


def free_port() -> int:
    """Return a loopback port that nothing listens on."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def wait_for_port(port: int, process: "subprocess.Popen[bytes]", seconds: float = 90) -> None:
    """Return once `process` listens on the loopback `port`."""
    deadline = time.monotonic() + seconds
    while process.poll() is None and time.monotonic() < deadline:
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
            return
        time.sleep(0.1)
    raise RuntimeError(f"{process.args!r} did not start listening on port {port}")


class Sandbox:
    """A scratch home for Flower and Ray, and the processes started in it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._processes: list[subprocess.Popen[bytes]] = []
        for name in ("home", "flwr"):
            (folder / name).mkdir()
        # Without this file Ray asks cloud metadata servers where it runs.
        (folder / "home" / "ray_bootstrap_config.yaml").write_text("{}\n")
        self.env = {
            **os.environ,
            **QUIET,
            "HOME": str(folder / "home"),
            "FLWR_HOME": str(folder / "flwr"),
            "RAY_TMPDIR": str(folder / "r"),
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        }

    def start(
        self, name: str, command: Sequence[str], env: Mapping[str, str] | None = None
    ) -> "subprocess.Popen[bytes]":
        """Start a background process that logs to `name`.log in the folder."""
        with (self.folder / f"{name}.log").open("ab") as log:
            process = subprocess.Popen(
                command,
                env={**self.env, **(env or {})},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._processes.append(process)
        return process

    def start_superlink(self, *, simulation: bool = False) -> int:
        """Start a SuperLink, make it the default of `flwr run`, and return its port."""
        port = free_port()
        (self.folder / "flwr" / "config.toml").write_text(
            '[superlink]\ndefault = "loop"\n'
            f'[superlink.loop]\naddress = "127.0.0.1:{port}"\ninsecure = true\n'
        )
        command = ["flower-superlink", "--insecure", "--host", "127.0.0.1", "--port", str(port)]
        command.append("--disable-runtime-dependency-installation")
        if simulation:
            command.append("--simulation")
        wait_for_port(port, self.start("superlink", command))
        return port

    def start_supernode(
        self, name: str, *, superlink: int, node_config: str
    ) -> "subprocess.Popen[bytes]":
        """Start a SuperNode that joins the SuperLink on port `superlink`."""
        command = ["flower-supernode", "--insecure", "--superlink", f"127.0.0.1:{superlink}"]
        command += ["--host", "127.0.0.1", "--port", str(free_port())]
        command += ["--node-config", node_config]
        return self.start(name, command, {"FLWR_HOME": str(self.folder / name)})

    def shuffler_command(self, *arguments: str | Path) -> str:
        """Run `shuffle-fl shuffler` and return what it prints."""
        command = ["shuffle-fl", "shuffler", *map(str, arguments)]
        return subprocess.check_output(command, env=self.env, text=True).strip()

    def start_shuffler(
        self, home: Path, *options: str, port: int | None = None
    ) -> "tuple[str, subprocess.Popen[bytes]]":
        """Serve the keys in `home`, and return the URL and the process."""
        port = port or free_port()
        command = ["shuffle-fl", "shuffler", "serve", "--dir", str(home), "--port", str(port)]
        process = self.start("shuffler", [*command, *options])
        wait_for_port(port, process)
        return f"{'https' if '--tls-cert' in options else 'http'}://127.0.0.1:{port}", process

    def flwr_run(self, app: Path, *arguments: str, timeout: float = 600) -> str:
        """Run a Flower app and return its log. `flwr run` exits 0 even if the run failed."""
        return subprocess.run(
            ["flwr", "run", str(app), "loop", "--stream", *arguments],
            env=self.env,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=timeout,
            check=False,
        ).stdout

    def stop(self) -> None:
        """End every process started here, with its children."""
        for stop_signal in (signal.SIGTERM, signal.SIGKILL):
            for process in reversed(self._processes):
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, stop_signal)
            for process in self._processes:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(10)
        self._processes.clear()


@contextlib.contextmanager
def sandbox() -> Iterator[Sandbox]:
    """Yield a `Sandbox` in a temporary folder, whose path is short enough for Ray's sockets."""
    with tempfile.TemporaryDirectory(prefix="sf", dir="/tmp", ignore_cleanup_errors=True) as name:
        box = Sandbox(Path(name))
        try:
            yield box
        finally:
            box.stop()
