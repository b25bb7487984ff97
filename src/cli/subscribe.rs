//! `ringfan sub`.

use std::io::{self, BufWriter, Write};
use std::process::ExitCode;

use base64::prelude::{BASE64_STANDARD, Engine};
use rustix::event::{PollFd, PollFlags, poll};
use serde_json::json;
use tokio::sync::oneshot;

use super::publish::Connection;
use crate::client::{self, Message};

#[derive(clap::Args)]
pub struct Args {
    /// Dotted words, where * is any one word and # is any number; quote them in a shell
    #[arg(value_name = "PATTERN", required = true)]
    patterns: Vec<String>,

    /// Print each message as one line of JSON, with its meta
    #[arg(long, conflicts_with = "raw")]
    json: bool,

    /// Print each message's data exactly, with nothing between messages
    #[arg(long)]
    raw: bool,

    /// Exit after this many messages
    #[arg(short = 'n', long)]
    count: Option<u64>,

    /// Join a queue group, of which one member gets each message
    #[arg(short, long, value_name = "NAME")]
    group: Option<String>,

    /// Do not say on standard error when the subscription is live
    #[arg(short, long)]
    quiet: bool,

    #[command(flatten)]
    connection: Connection,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    finish(client::run(async {
        tokio::select! {
            outcome = print_messages(&args) => outcome,
            Ok(()) = reader_gone() => Ok(()),
        }
    }))
}

/// It is no failure if the reader of standard output has had enough.
pub fn finish(outcome: anyhow::Result<()>) -> anyhow::Result<ExitCode> {
    let is_cut_off = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
    match outcome {
        Err(error) if !error.downcast_ref().is_some_and(is_cut_off) => Err(error),
        _ => Ok(ExitCode::SUCCESS),
    }
}

/// Lets `ringfan sub ... | head -1` end without waiting for another message to write.
fn reader_gone() -> oneshot::Receiver<()> {
    let (gone, receiver) = oneshot::channel();
    std::thread::spawn(move || {
        let stdout = io::stdout();
        let mut watched = [PollFd::new(&stdout, PollFlags::empty())];
        if rustix::io::retry_on_intr(|| poll(&mut watched, None)).is_ok() {
            let _ = gone.send(());
        }
    });
    receiver
}

async fn print_messages(args: &Args) -> anyhow::Result<()> {
    let mut client = args.connection.open("ringfan sub").await?;
    for pattern in &args.patterns {
        match &args.group {
            Some(group) => client.join(group, pattern).await?,
            None => client.subscribe(pattern).await?,
        }
    }
    if !args.quiet {
        let _ = writeln!(io::stderr(), "subscribed to {}", args.patterns.join(" "));
    }
    let mut output = BufWriter::with_capacity(64 * 1024, io::stdout().lock());
    for _ in 0..args.count.unwrap_or(u64::MAX) {
        let message = match client.try_next()? {
            Some(message) => message,
            None => {
                output.flush()?;
                client.next().await?
            }
        };
        if args.raw {
            output.write_all(message.data())?;
        } else if args.json {
            writeln!(output, "{}", as_json(&message))?;
        } else {
            writeln!(output, "{} {}", tame(message.topic().as_bytes()), legible(&message))?;
        }
    }
    Ok(output.flush()?)
}

fn as_json(message: &Message) -> serde_json::Value {
    let mut line = json!({"topic": message.topic(), "meta": message.meta()});
    match message.value() {
        Ok(value) => line["data"] = value,
        Err(_) => line["base64"] = BASE64_STANDARD.encode(message.data()).into(),
    }
    line
}

/// The data on one line.
pub fn legible(message: &Message) -> String {
    let text = if message.meta().contains_key("pack") {
        message.value().map(|values| values.to_string().into())
    } else {
        message.text()
    };
    tame(text.as_deref().map_or(&message.data()[..], str::as_bytes))
}

/// Escapes whatever could break the line or command a terminal.
fn tame(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            if character.is_control() && character != '\t' {
                text.extend(character.encode_utf8(&mut [0; 4]).as_bytes().escape_ascii().map(char::from));
            } else {
                text.push(character);
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}
