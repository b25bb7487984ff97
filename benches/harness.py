"""What the benchmark commands share: brokers on one CPU, `ringfan bench` on another, and medians."""

import argparse
import contextlib
import json
import os
import shutil
import signal
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
LOOPBACK = "127.0.0.1"
START_SECONDS = 90
SETTLE_SECONDS = 5

# Each peer's program, and the protocol that it speaks.
PEERS = {
    "nats": ("nats-server", "nats"),
    "redis": ("redis-server", "redis"),
    "rabbitmq": ("rabbitmqctl", "amqp"),
    "astrond": ("astrond", "astron"),
}

# One line of `ringfan bench --json`.
Report = dict[str, Any]


class Failure(Exception):
    """A broker did not start, or a run did not end cleanly."""


@dataclass
class Broker:
    name: str
    protocol: str
    port: int
    pid: int

    def cpu_ticks(self) -> int:
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        return int(fields[11]) + int(fields[12])

    def park(self) -> None:
        """Lets it tidy up after its last clients, then keeps it off the CPU that the brokers share."""
        deadline, ticks = time.monotonic() + SETTLE_SECONDS, -1
        while ticks != (ticks := self.cpu_ticks()) and time.monotonic() < deadline:
            time.sleep(0.05)
        os.kill(self.pid, signal.SIGSTOP)

    @contextlib.contextmanager
    def awake(self) -> Iterator[None]:
        os.kill(self.pid, signal.SIGCONT)
        try:
            yield
        finally:
            self.park()


def options(description: str | None, rounds: int, seconds: float) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--binary", type=Path, help="the ringfan to use, instead of making a release build")
    parser.add_argument("--rounds", type=positive, default=rounds, help="runs of which each figure is the median")
    parser.add_argument("--seconds", type=float, default=seconds, help="length of one run")
    return parser


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


class Bench:
    def __init__(self, binary: Path | None, seconds: float) -> None:
        cpus = sorted(os.sched_getaffinity(0))
        if len(cpus) < 2:
            sys.exit("two CPUs are needed: one for the broker and one for the load")
        if binary is None:
            subprocess.run(["cargo", "build", "--release"], cwd=ROOT, check=True)
            binary = ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "release/ringfan"
        if not binary.is_file():
            sys.exit(f"there is no {binary}")
        self.binary, self.seconds = str(binary.resolve()), seconds
        self.broker_cpu, self.load_cpu = cpus[0], cpus[-1]
        # Unwinding stops the brokers.
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))

    @contextlib.contextmanager
    def start(self, name: str) -> Iterator[Broker]:
        """Runs one of PEERS, or `ringfan[-PROTOCOL][:SETTING]`, on loopback."""
        program, _, setting = name.partition(":")
        protocol = PEERS[name][1] if name in PEERS else program.partition("-")[2] or "astron"
        with tempfile.TemporaryDirectory() as directory, contextlib.ExitStack() as running:
            room, (port, *spare_ports) = Path(directory), free_ports(3)
            command, variables = self.command(name, protocol, port), relay_variables(setting)
            if name == "astrond":
                (room / "astrond.yml").write_text(f"messagedirector: {{bind: '{LOOPBACK}:{port}', threaded: false}}")
            if name == "rabbitmq":
                mapper = ["epmd", "-address", LOOPBACK, "-port", str(spare_ports[0])]
                running.enter_context(self.listening(mapper, {}, spare_ports[0], room))
                variables = rabbitmq_variables(room, port, *spare_ports)
            pid = running.enter_context(self.listening(command, variables, port, room))
            broker = Broker(name, protocol, port, int((room / "pid").read_text()) if name == "rabbitmq" else pid)
            broker.park()
            yield broker

    def command(self, name: str, protocol: str, port: int) -> list[str]:
        if name == "nats":
            return ["nats-server", "--addr", LOOPBACK, "--port", str(port)]
        if name == "redis":
            return ["redis-server", "--bind", LOOPBACK, "--port", str(port), "--save", ""]
        if name == "astrond":
            return ["astrond", "--loglevel", "error", "astrond.yml"]
        if name == "rabbitmq":
            # Debian's wrapper on PATH changes user and drops the variables, so take the script beside the real tools.
            return [str(Path(shutil.which("rabbitmqctl") or "rabbitmqctl").resolve().with_name("rabbitmq-server"))]
        return [self.binary, "serve", f"--{protocol.partition('-')[0]}={LOOPBACK}:{port}"]

    @contextlib.contextmanager
    def listening(self, command: list[str], variables: dict[str, str], port: int, room: Path) -> Iterator[int]:
        log = room / f"{port}.log"
        with log.open("w") as output:
            child = subprocess.Popen(
                pinned(self.broker_cpu, command),
                env=os.environ | variables,
                cwd=room,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        try:
            deadline = time.monotonic() + START_SECONDS
            while not accepts(port):
                if child.poll() is not None or time.monotonic() > deadline:
                    raise Failure(f"{command[0]} did not start: {log.read_text()[-1000:]}")
                time.sleep(0.02)
            yield child.pid
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
            child.wait()

    def run(self, broker: Broker, *flags: str, seconds: float | None = None) -> Report:
        command = [self.binary, "bench", "--json", f"--duration={seconds or self.seconds}s", f"--label={broker.name}"]
        command += [f"--protocol={broker.protocol}", f"--target={LOOPBACK}:{broker.port}", f"--pid={broker.pid}"]
        command += flags
        try:
            with broker.awake():
                done = subprocess.run(pinned(self.load_cpu, command), capture_output=True, text=True, check=False)
        except (ProcessLookupError, FileNotFoundError):
            raise Failure(f"{broker.name} has exited") from None
        if done.returncode != 0:
            raise Failure(f"{broker.name}: {done.stderr.strip()}")
        report: Report = json.loads(done.stdout)
        rate = count(report["deliveries_per_second"])
        print(broker.name, *flags, f"-> {rate} deliveries a second", file=sys.stderr)
        return report


def relay_variables(setting: str) -> dict[str, str]:
    """The setting is nothing, `knob=value`, or the name of a file in tuning/."""
    if "=" in setting:
        knob, _, value = setting.partition("=")
        return {f"RINGFAN_{knob.upper().replace('-', '_')}": value}
    lines = (ROOT / "tuning" / f"{setting}.env").read_text().splitlines() if setting else []
    return dict(line.split("=", 1) for line in lines if line.startswith("RINGFAN_"))


def pinned(cpu: int, command: list[str]) -> list[str]:
    return ["taskset", "--cpu-list", str(cpu), *command]


def free_ports(wanted: int) -> list[int]:
    with contextlib.ExitStack() as held:
        return [held.enter_context(socket.create_server((LOOPBACK, 0))).getsockname()[1] for _ in range(wanted)]


def accepts(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


def rabbitmq_variables(room: Path, port: int, mapper_port: int, cluster_port: int) -> dict[str, str]:
    """Keeps all of a node's files in `room`, and all its ports on loopback."""
    (room / "rabbitmq.conf").write_text(f"listeners.tcp.default = {LOOPBACK}:{port}\n")
    (room / "plugins").write_text("[].")
    settings = {
        "NODENAME": f"bench{port}@localhost",
        "DIST_PORT": cluster_port,
        "CONFIG_FILE": room / "rabbitmq.conf",
        "ENABLED_PLUGINS_FILE": room / "plugins",
        "PID_FILE": room / "pid",
        "LOG_BASE": room,
        "MNESIA_BASE": room,
        "SERVER_ADDITIONAL_ERL_ARGS": "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}",
    }
    variables = {f"RABBITMQ_{name}": str(value) for name, value in settings.items()}
    return variables | {"HOME": str(room), "ERL_EPMD_PORT": str(mapper_port)}


def compare(rounds: Sequence[Report], base: Sequence[Report]) -> None:
    """Notes each round's rate as a ratio to `base` in the same round, which cancels slow swings of the machine."""
    for report, other in zip(rounds, base, strict=True):
        report["ratio"] = report["deliveries_per_second"] / other["deliveries_per_second"]


def median(runs: Sequence[Any]) -> Any:
    """The median of each number in these reports. Of an even count it is the lower middle one."""
    if isinstance(runs[0], dict):
        return {key: median([run[key] for run in runs]) for key in runs[0]}
    return statistics.median_low(runs) if all(isinstance(run, int | float) for run in runs) else runs[0]


def scaled(value: float, *units: str) -> str:
    """Three figures, in the largest unit that the value reaches. Each is 1,000 of the one before."""
    if abs(value) >= 999.5 and len(units) > 1:
        return scaled(value / 1000, *units[1:])
    return f"{value:.3g} {units[0]}".strip()


def count(value: float) -> str:
    return scaled(value, "", "k", "M", "G")


def size(value: float) -> str:
    return scaled(value, "B", "kB", "MB", "GB")


def nanoseconds(value: float) -> str:
    return scaled(value, "ns", "µs", "ms", "s")


def latencies(report: Report, *percentiles: str) -> list[str]:
    return [nanoseconds(report["latency_us"][percentile] * 1000) for percentile in percentiles]


def table(title: str, headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(cells)} |" for cells in [headings, ["---"] * len(headings), *rows]]
    return "\n".join([f"### {title}", "", *lines, ""])
