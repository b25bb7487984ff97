//! `ringfan bench`.

use std::fs;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::config::machine;
use crate::config::values::{self, Address};
use crate::load::report::{Report, chart, table};
use crate::load::{Gauge, Load, Login, Preset, Protocol, Scenario};
use crate::routing::MAX_REACTORS;
use crate::{Config, Error, Relay};

const USUAL_DURATION: Duration = Duration::from_secs(3);
const LONGEST_DURATION: Duration = Duration::from_secs(24 * 3600);

/// The shares of the closed loop's rate that `--sweep` offers.
const SWEEP: [f64; 6] = [0.01, 0.03, 0.1, 0.25, 0.5, 0.8];

const EXAMPLES: &str = "Examples:
  ringfan bench
  ringfan bench pipe zones ping --protocol msglen
  ringfan bench fan --protocol nats --target 127.0.0.1:4222
  ringfan bench fan --sweep --chart latency.svg";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// What to run, in turn
    #[arg(value_name = "SCENARIO", default_value = "fan", value_delimiter = ',')]
    presets: Vec<Preset>,
    #[command(flatten)]
    relay: RelayArgs,
    #[command(flatten)]
    shape: ShapeArgs,
    #[command(flatten)]
    pace: PaceArgs,
    #[command(flatten)]
    output: OutputArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Relay")]
struct RelayArgs {
    /// What to speak; by default astron, or amqp for dripline
    #[arg(long, short, ignore_case = true)]
    protocol: Option<Protocol>,

    /// A running relay, instead of an embedded one
    #[arg(long, short, value_name = "ADDR", value_parser = values::address::<0>)]
    target: Option<Address>,

    /// Another relay for the publishers, which is joined to the target by a backbone or a link
    #[arg(long, value_name = "ADDR", value_parser = values::address::<0>, requires = "target")]
    publish_to: Option<Address>,

    /// The target's process, to report its CPU time and memory
    #[arg(long, requires = "target")]
    pid: Option<u32>,

    /// Reactors of the embedded relay
    #[arg(long, value_name = "COUNT", default_value = "1", value_parser = values::count::<1, MAX_REACTORS>)]
    #[arg(conflicts_with = "target")]
    reactors: usize,

    /// AMQP user
    #[arg(long, value_name = "NAME", default_value = "guest")]
    user: String,

    /// AMQP password
    #[arg(long, value_name = "TEXT", default_value = "guest", env = "RINGFAN_BENCH_PASSWORD", hide_env_values = true)]
    password: String,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Changes to the scenario")]
struct ShapeArgs {
    /// Connections that publish
    #[arg(long, value_name = "COUNT", value_parser = values::count::<1, 65_535>)]
    publishers: Option<usize>,

    /// Connections that subscribe
    #[arg(long, value_name = "COUNT", value_parser = values::count::<1, 1_000_000>)]
    subscribers: Option<usize>,

    /// Topics, dealt to the publishers in turn
    #[arg(long, value_name = "COUNT", value_parser = values::count::<1, 1_000_000>)]
    topics: Option<usize>,

    /// Subscribers to each topic; by default the scenario's, adjusted so that every subscriber has a topic
    #[arg(long, value_name = "COUNT", value_parser = values::count::<1, 1_000_000>)]
    fan_out: Option<usize>,

    /// Payload of each message, 16 bytes or more
    #[arg(long, value_name = "SIZE", value_parser = values::size_within::<16, { 64 << 20 }>)]
    size: Option<usize>,

    /// Messages that each publisher may have in flight; with a rate, unlimited by default
    #[arg(long, value_name = "COUNT", value_parser = values::count::<1, { 1 << 30 }>)]
    window: Option<usize>,

    /// Further connections that do nothing
    #[arg(long, value_name = "COUNT", default_value = "0", value_parser = values::count::<0, 1_000_000>)]
    idle: usize,

    /// Further subscribers that never read
    #[arg(long, value_name = "COUNT", default_value = "0", value_parser = values::count::<0, 10_000>)]
    stuck: usize,

    /// Further subscriptions, to topics that nobody publishes
    #[arg(long, value_name = "COUNT", default_value = "0", value_parser = values::count::<0, 10_000_000>)]
    held: usize,

    /// Subscriptions made or dropped each second
    #[arg(long, value_name = "RATE", value_parser = rate)]
    churn: Option<f64>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Pace")]
struct PaceArgs {
    /// Open loop: messages a second from all publishers together, such as 50k; a list makes a run of each
    #[arg(long, short, value_name = "RATE", value_delimiter = ',', value_parser = rate)]
    rate: Vec<f64>,

    /// Find the closed loop's rate, then offer from 1% to 80% of it
    #[arg(long, conflicts_with = "rate")]
    sweep: bool,

    /// Length of each run; by default 3s, or as long as --count takes
    #[arg(long, short, value_name = "TIME", value_parser = duration)]
    duration: Option<Duration>,

    /// Stop after this many messages
    #[arg(long, value_name = "COUNT", value_parser = values::count::<1, { 1 << 40 }>)]
    count: Option<usize>,

    /// Threads that generate the load
    #[arg(long, value_name = "COUNT", default_value = "1", value_parser = values::count::<1, 256>)]
    threads: usize,

    /// Time without progress after which what is still owed counts as lost
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = values::deadline)]
    patience: Duration,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
struct OutputArgs {
    /// Print a line of JSON for each run, instead of the table
    #[arg(long)]
    json: bool,

    /// Write an SVG chart: latency against offered load if there are rates, or else throughput by scenario
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,

    /// The relay's name in the output; by default its address
    #[arg(long, value_name = "TEXT")]
    label: Option<String>,

    /// Run nothing, and show the runs in a file of --json lines
    #[arg(long, value_name = "FILE", conflicts_with_all = ["presets", "RelayArgs", "ShapeArgs", "PaceArgs", "label"])]
    from: Option<PathBuf>,
}

/// A number of events a second: `500`, `50k`, `1.5M`.
fn rate(text: &str) -> Result<f64, String> {
    let units = [(['k', 'K'], 1e3), (['m', 'M'], 1e6)];
    let scaled = units.into_iter().find_map(|(letters, unit)| Some((text.strip_suffix(letters)?, unit)));
    let (number, unit) = scaled.unwrap_or((text, 1.0));
    let rate = number.trim().parse::<f64>().ok().map(|number| number * unit);
    rate.filter(|rate| (0.01..=1e9).contains(rate))
        .ok_or_else(|| "expected a rate from 0.01 to 1000M, such as 50k".into())
}

/// A time of at most a day, in seconds if it has no unit.
fn duration(text: &str) -> Result<Duration, String> {
    let duration = values::deadline(&text.parse::<f64>().map_or(text.into(), |seconds| format!("{seconds}s")))?;
    if duration <= LONGEST_DURATION { Ok(duration) } else { Err("must be at most a day".into()) }
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut reports = Vec::new();
    let outcome = match &args.output.from {
        Some(file) => read_reports(file).map(|saved| reports = saved),
        None => args.measure_all(&mut reports),
    };
    // The runs before a failure are still worth seeing.
    if !reports.is_empty() {
        args.output.show(&reports)?;
    }
    outcome?;
    let faults: Vec<_> = reports.iter().filter_map(|report| report.faults.describe()).collect();
    ensure!(faults.is_empty(), "deliveries were at fault: {}", faults.join("; "));
    Ok(ExitCode::SUCCESS)
}

fn read_reports(file: &Path) -> anyhow::Result<Vec<Report>> {
    let read = || {
        let text = fs::read_to_string(file)?;
        let reports: Vec<Report> = serde_json::Deserializer::from_str(&text).into_iter().collect::<Result<_, _>>()?;
        ensure!(!reports.is_empty(), "it is empty");
        Ok(reports)
    };
    read().with_context(|| format!("cannot read runs from {}", file.display()))
}

impl Args {
    fn measure_all(&self, reports: &mut Vec<Report>) -> anyhow::Result<()> {
        self.check().map_err(Error::config)?;
        machine::raise_file_limit();
        for &preset in &self.presets {
            let mut rates = self.pace.rate.clone();
            if rates.is_empty() {
                let closed = self.measure(preset, None)?;
                rates.extend(
                    SWEEP
                        .iter()
                        .filter(|_| self.pace.sweep)
                        .map(|share| (share * closed.published_per_second).max(1.0)),
                );
                reports.push(closed);
            }
            for rate in rates {
                reports.push(self.measure(preset, Some(rate))?);
            }
        }
        Ok(())
    }

    fn check(&self) -> anyhow::Result<()> {
        for &preset in &self.presets {
            let scenario = self.shape.apply(preset, false);
            let protocol = self.relay.protocol(&scenario);
            scenario.check(protocol)?;
            ensure!(
                self.relay.target.is_some() || protocol.listener().is_some(),
                "--protocol {protocol} needs a --target"
            );
        }
        match self.relay.pid {
            Some(pid) => {
                Gauge::Process(pid).read().map(drop).with_context(|| format!("--pid: there is no process {pid}"))
            }
            None => Ok(()),
        }
    }

    fn measure(&self, preset: Preset, rate: Option<f64>) -> anyhow::Result<Report> {
        let (relay, pace, scenario) = (&self.relay, &self.pace, self.shape.apply(preset, rate.is_some()));
        let protocol = relay.protocol(&scenario);
        let (embedded, target) = relay.reach(protocol)?;
        // An embedded relay takes the first CPUs.
        let spare_cpus: Vec<_> = machine::allowed_cpus().into_iter().skip(relay.reactors).collect();
        let is_crowded = embedded.is_some() && relay.reactors + pace.threads > machine::usable_cpus();
        let pins = embedded.is_some() && !is_crowded;
        let usual_label = if embedded.is_some() { "embedded".into() } else { target.to_string() };
        let load = Load {
            label: self.output.label.clone().unwrap_or(usual_label),
            protocol,
            login: Login { user: relay.user.clone(), password: relay.password.clone() },
            target,
            publish_to: relay.publish_to.as_ref().map(|address| with_port(address, protocol)),
            gauge: if embedded.is_some() { Some(Gauge::Embedded) } else { relay.pid.map(Gauge::Process) },
            scenario,
            rate,
            duration: pace.duration.unwrap_or(if pace.count.is_some() { LONGEST_DURATION } else { USUAL_DURATION }),
            count: pace.count.map(|count| count as u64),
            patience: pace.patience,
            threads: (0..pace.threads)
                .map(|thread| spare_cpus.iter().rev().nth(thread).copied().filter(|_| pins))
                .collect(),
            is_crowded,
        };
        let title = rate.map_or(preset.to_string(), |rate| format!("{preset} at {rate:.0} a second"));
        let style = ProgressStyle::with_template("{msg} {bar:40} {percent:>3}%")?;
        let bar =
            ProgressBar::new(1000).with_style(style).with_message(title.clone()).with_finish(ProgressFinish::AndClear);
        load.run(|share| bar.set_position((share * 1000.0) as u64)).context(title)
    }
}

impl RelayArgs {
    fn protocol(&self, scenario: &Scenario) -> Protocol {
        self.protocol.unwrap_or(if scenario.is_dripline() { Protocol::Amqp } else { Protocol::Astron })
    }

    /// The address to load, and the relay behind it if that had to be started.
    fn reach(&self, protocol: Protocol) -> anyhow::Result<(Option<Relay>, SocketAddr)> {
        if let Some(target) = &self.target {
            return Ok((None, with_port(target, protocol)));
        }
        let listener = protocol.listener().unwrap_or_default();
        let flags = [format!("--{listener}=127.0.0.1:0"), format!("--reactors={}", self.reactors)];
        let relay = Relay::start(&Config::from_flags(flags)?)?;
        let address = relay.address(listener).context("the embedded relay is not listening")?;
        Ok((Some(relay), address))
    }
}

fn with_port(address: &Address, protocol: Protocol) -> SocketAddr {
    let address = address.first();
    SocketAddr::new(address.ip(), if address.port() == 0 { protocol.usual_port() } else { address.port() })
}

impl ShapeArgs {
    fn apply(&self, preset: Preset, is_open_loop: bool) -> Scenario {
        let base = preset.scenario();
        let publishers = self.publishers.unwrap_or(base.publishers);
        // Each dripline agent has a service of its own, and waits for it.
        let paired = base.is_dripline().then_some(publishers);
        let subscribers = self.subscribers.or(paired).unwrap_or(base.subscribers);
        let topics = self.topics.or(paired).unwrap_or(base.topics);
        Scenario {
            publishers,
            subscribers,
            topics,
            fan_out: self.fan_out.unwrap_or(base.fan_out.clamp(subscribers.div_ceil(topics), subscribers)),
            size: self.size.unwrap_or(base.size),
            window: self.window.or(base.window.filter(|_| !is_open_loop || base.is_dripline())),
            idle: self.idle,
            stuck: self.stuck,
            held: self.held,
            churn: self.churn,
            ..base
        }
    }
}

impl OutputArgs {
    fn show(&self, reports: &[Report]) -> anyhow::Result<()> {
        let line = |report| serde_json::to_string(report).map(|json| json + "\n");
        let text = if self.json { reports.iter().map(line).collect::<Result<_, _>>()? } else { table::render(reports) };
        match io::stdout().write_all(text.as_bytes()) {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => return Err(error.into()),
            _ => {}
        }
        let Some(file) = &self.chart else { return Ok(()) };
        fs::write(file, chart::render(reports)).with_context(|| format!("cannot write {}", file.display()))
    }
}
