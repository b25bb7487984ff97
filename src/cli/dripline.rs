//! `ringfan dripline`.

use std::io::{ErrorKind, Write};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, anyhow};
use serde_json::{Map, Value, json};
use tokio::time::timeout;
use uuid::Uuid;

use crate::config::values;
use crate::dripline::{Error, Exchange, Mesh, Message, MessageType, Operation, ReturnCode};

/// A broadcast is over once no service has answered for this long.
const BROADCAST_LULL: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Args {
    /// HOST:PORT, or amqp://USER:PASSWORD@HOST:PORT/VHOST
    #[arg(short, long, global = true, value_name = "URL", default_value = "127.0.0.1:5672")]
    #[arg(env = "RINGFAN_DRIPLINE_BROKER", hide_env_values = true)]
    broker: String,

    /// How long to wait for the broker, and for a reply
    #[arg(short, long, global = true, value_name = "TIME", default_value = "10s", value_parser = values::deadline)]
    timeout: Duration,

    /// Print each whole message as a line of JSON
    #[arg(long, global = true)]
    json: bool,

    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Read an endpoint's value
    Get(Target),
    /// Write an endpoint's value
    Set {
        #[command(flatten)]
        target: Target,
        /// JSON, or else text
        #[arg(allow_negative_numbers = true)]
        value: String,
    },
    /// Run the command that --specifier names, such as ping
    Cmd {
        #[command(flatten)]
        target: Target,
        /// VALUE or NAME=VALUE, where a value is JSON or else text
        #[arg(allow_negative_numbers = true)]
        arguments: Vec<String>,
    },
    /// Print the mesh's messages; with no pattern, all of them
    Monitor(Watch),
}

#[derive(clap::Args)]
struct Target {
    /// An endpoint's name, or broadcast for every service
    endpoint: String,

    /// The attribute or command within the endpoint
    #[arg(short, long, value_name = "NAME")]
    specifier: Option<String>,

    /// The key of an endpoint that is locked
    #[arg(short = 'k', long, value_name = "UUID")]
    lockout_key: Option<Uuid>,
}

#[derive(clap::Args)]
struct Watch {
    /// Alerts whose keys match, as in 'sensor_value.#'
    #[arg(short, long, value_name = "PATTERN")]
    alerts: Vec<String>,

    /// Requests and replies whose keys match
    #[arg(short, long, value_name = "PATTERN")]
    requests: Vec<String>,

    /// Stop after this many messages
    #[arg(short = 'n', long, value_name = "COUNT")]
    count: Option<u64>,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(args.talk());
    runtime.shutdown_background();
    match outcome {
        Err(error) if error.downcast_ref().map(std::io::Error::kind) == Some(ErrorKind::BrokenPipe) => {
            Ok(ExitCode::SUCCESS)
        }
        outcome => outcome,
    }
}

impl Args {
    async fn talk(&self) -> anyhow::Result<ExitCode> {
        let mesh = self.within("the broker", Mesh::connect(&self.broker)).await.context("cannot connect")?;
        let outcome = match &self.action {
            Action::Get(target) => self.ask(&mesh, target, Operation::Get, Value::Null).await,
            Action::Set { target, value } => {
                self.ask(&mesh, target, Operation::Set, json!({"values": [json_or_text(value)]})).await
            }
            Action::Cmd { target, arguments } => self.ask(&mesh, target, Operation::Cmd, command(arguments)).await,
            Action::Monitor(watch) => self.monitor(&mesh, watch).await,
        };
        let _ = timeout(Duration::from_secs(1), mesh.close()).await;
        outcome
    }

    async fn ask(
        &self,
        mesh: &Mesh,
        target: &Target,
        operation: Operation,
        payload: Value,
    ) -> anyhow::Result<ExitCode> {
        let request = Message::request(&target.endpoint, operation)
            .with_specifier(target.specifier.as_deref().unwrap_or_default())
            .with_lockout_key(target.lockout_key)
            .with_payload(payload);
        let mut replies = self.within("the broker", mesh.request(request)).await?;
        let first = self.within(&target.endpoint, replies.next()).await?;
        let mut has_failed = is_failure(&first);
        if target.endpoint.split('.').next() == Some("broadcast") {
            self.print(&first)?;
            while let Ok(reply) = timeout(BROADCAST_LULL, replies.next()).await {
                let reply = reply.map_err(coded)?;
                has_failed |= is_failure(&reply);
                self.print(&reply)?;
            }
        } else if self.json {
            self.print(&first)?;
        } else {
            print_answer(&first)?;
        }
        Ok(ExitCode::from(u8::from(has_failed)))
    }

    async fn monitor(&self, mesh: &Mesh, watch: &Watch) -> anyhow::Result<ExitCode> {
        let alerts = watch.alerts.iter().map(|pattern| (Exchange::Alerts, pattern.as_str()));
        let requests = watch.requests.iter().map(|pattern| (Exchange::Requests, pattern.as_str()));
        let mut patterns: Vec<_> = alerts.chain(requests).collect();
        if patterns.is_empty() {
            patterns = vec![(Exchange::Alerts, "#"), (Exchange::Requests, "#")];
        }
        let queue = format!("monitor_{}", Uuid::new_v4());
        let mut inbox = self.within("the broker", mesh.listen(&queue, &patterns)).await?;
        eprintln!("watching as {queue}");
        let mut printed = 0;
        while watch.count.is_none_or(|count| printed < count) {
            match inbox.next().await {
                Ok(message) => {
                    self.print(&message)?;
                    printed += 1;
                }
                Err(error @ Error::Invalid { .. }) => eprintln!("skipped a message: {}", coded(error)),
                Err(error) => return Err(coded(error)),
            }
        }
        Ok(ExitCode::SUCCESS)
    }

    async fn within<T>(&self, who: &str, work: impl Future<Output = Result<T, Error>>) -> anyhow::Result<T> {
        let limit = humantime::format_duration(self.timeout);
        let late = |_| anyhow!("{}: {who} did not answer within {limit}", ReturnCode::CLIENT_TIMEOUT);
        timeout(self.timeout, work).await.map_err(late)?.map_err(coded)
    }

    fn print(&self, message: &Message) -> std::io::Result<()> {
        let line = if self.json { as_json(message).to_string() } else { printable(&as_text(message)) };
        writeln!(std::io::stdout(), "{line}")
    }
}

fn coded(error: Error) -> anyhow::Error {
    let text = printable(&format!("{}: {error}", error.return_code()));
    if matches!(error, Error::Url(_)) { crate::Error::config(anyhow!(text)).into() } else { anyhow!(text) }
}

fn is_failure(reply: &Message) -> bool {
    !matches!(reply.message_type, MessageType::Reply { code, .. } if !code.is_error())
}

fn json_or_text(text: &str) -> Value {
    serde_json::from_str(text).unwrap_or_else(|_| text.into())
}

fn command(arguments: &[String]) -> Value {
    let is_name = |name: &str| !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "_-".contains(c));
    let (mut values, mut payload) = (Vec::new(), Map::new());
    for argument in arguments {
        match argument.split_once('=').filter(|(name, _)| is_name(name)) {
            Some((name, value)) => drop(payload.insert(name.into(), json_or_text(value))),
            None => values.push(json_or_text(argument)),
        }
    }
    if !values.is_empty() || !payload.contains_key("values") {
        payload.insert("values".into(), values.into());
    }
    payload.into()
}

/// Only the payload goes to standard output, so that a script can read it.
fn print_answer(reply: &Message) -> std::io::Result<()> {
    if let MessageType::Reply { code, text } = &reply.message_type
        && (*code != ReturnCode::SUCCESS || reply.payload.is_null())
    {
        eprintln!("{}", printable(format!("{code} {text}").trim_end()));
    }
    if reply.payload.is_null() { Ok(()) } else { writeln!(std::io::stdout(), "{}", reply.payload) }
}

fn as_text(Message { timestamp, sender, routing_key, message_type, specifier, payload, .. }: &Message) -> String {
    let what = match message_type {
        MessageType::Request { operation, .. } => format!("{} {routing_key}", operation.name()),
        MessageType::Reply { code, text } => format!("reply {code} {text}"),
        MessageType::Alert => format!("alert {routing_key}"),
    };
    let payload = if payload.is_null() { String::new() } else { payload.to_string() };
    let parts = [timestamp, &format!("[{}]", sender.service_name), what.trim_end(), specifier, &payload];
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(" ")
}

fn as_json(message: &Message) -> Value {
    let mut fields = match &message.message_type {
        MessageType::Request { operation, reply_to, .. } => {
            json!({"type": "request", "operation": operation.name(), "reply_to": reply_to})
        }
        MessageType::Reply { code, text } => {
            json!({"type": "reply", "return_code": code, "return_name": code.name(), "return_message": text})
        }
        MessageType::Alert => json!({"type": "alert"}),
    };
    fields["id"] = json!(message.id.to_string());
    fields["correlation_id"] = json!(message.correlation_id);
    fields["routing_key"] = json!(message.routing_key);
    fields["specifier"] = json!(message.specifier);
    fields["timestamp"] = json!(message.timestamp);
    fields["sender_info"] = json!(message.sender);
    fields["payload"] = message.payload.clone();
    fields
}

/// Others' text must not move the cursor or forge a line.
fn printable(text: &str) -> String {
    let mut shown = String::new();
    for c in text.chars() {
        if c.is_control() { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    shown
}
