//! Logs, on standard error.

use tracing::level_filters::LevelFilter;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// Lines that may wait for a slow reader of standard error. Later ones are dropped.
const BUFFERED_LINES: usize = 4096;

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Logging")]
pub struct Knobs {
    /// The least that is logged: error, warn, info, debug or off
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter,

    /// The form of a log line
    #[arg(long, value_name = "FORMAT", default_value = "text", ignore_case = true)]
    log_format: Format,
}

impl Knobs {
    /// A thread of its own does the writing, so no reactor ever waits on it. Dropping the guard flushes.
    pub fn start(&self) -> WorkerGuard {
        let builder = NonBlockingBuilder::default().buffered_lines_limit(BUFFERED_LINES).thread_name("log");
        let (writer, guard) = builder.finish(std::io::stderr());
        let logs = tracing_subscriber::fmt()
            .with_max_level(self.log_level)
            .with_target(false)
            .with_ansi(false)
            .with_writer(writer);
        // The backbone reports what matters of this itself, at a bounded rate.
        let nats = if self.log_level >= LevelFilter::DEBUG { self.log_level } else { LevelFilter::OFF };
        let targets = Targets::new().with_default(self.log_level).with_target("async_nats", nats);
        match self.log_format {
            Format::Text => logs.finish().with(targets).init(),
            Format::Json => logs.json().flatten_event(true).finish().with(targets).init(),
        }
        guard
    }
}
