//! `ringfan pub`.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, ensure};
use serde_json::Value;

use crate::client::{self, Client, Meta};
use crate::config::values::{self, Address};
use crate::protocol::msglen::PORT;
use crate::text_file;

/// No relay can be set to take a longer message.
const MAX_MESSAGE: u64 = 1 << 30;

/// How long a relay has to take the connection and answer its first packet.
const GREETING_DEADLINE: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Args {
    /// Dotted words, such as weather.oslo
    topic: String,

    /// The message; without it, each line of standard input is one
    #[arg(allow_negative_numbers = true)]
    data: Option<std::ffi::OsString>,

    /// Send all of standard input as one message
    #[arg(long, conflicts_with = "data")]
    whole: bool,

    /// A field for the messages' meta. With `encoding` the text is converted; with `pack` it is a JSON list to pack
    #[arg(short, long, value_name = "NAME=TEXT", value_parser = field)]
    meta: Vec<(String, Value)>,

    /// Wait for a reply to each message, and print it
    #[arg(short, long)]
    request: bool,

    /// Time to wait for a reply
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = values::deadline, requires = "request")]
    timeout: Duration,

    #[command(flatten)]
    connection: Connection,
}

// How `pub` and `sub` reach the relay.
#[derive(clap::Args)]
pub struct Connection {
    /// The relay's MsgLen address
    #[arg(short, long, aliases = ["msglen", "target"], value_name = "ADDR", env = "RINGFAN_SERVER")]
    #[arg(default_value = "127.0.0.1:7200", value_parser = values::address::<PORT>)]
    server: Address,

    /// File that holds the token to present
    #[arg(long, value_name = "FILE", env = "RINGFAN_TOKEN_FILE")]
    token_file: Option<PathBuf>,

    /// What the relay's logs and admin port call this client
    #[arg(long)]
    name: Option<String>,
}

impl Connection {
    pub async fn open(&self, usual_name: &str) -> anyhow::Result<Client> {
        let token = self.token_file.as_deref().map(text_file::read).transpose().map_err(crate::Error::config)?;
        let address = self.server.first();
        let greeting = async {
            let connected = Client::connect(&*self.server.resolved).await;
            let mut client = connected.with_context(|| format!("cannot reach a relay at {address}"))?;
            if let Some(token) = token {
                client.log_in(token.trim()).await?;
            }
            client.set_name(self.name.as_deref().unwrap_or(usual_name)).await?;
            Ok(client)
        };
        let outcome = tokio::time::timeout(GREETING_DEADLINE, greeting).await;
        outcome.ok().with_context(|| format!("{address} does not answer; is it the relay's MsgLen port?"))?
    }
}

fn field(text: &str) -> Result<(String, Value), String> {
    text.split_once('=').map(|(name, value)| (name.into(), value.into())).ok_or_else(|| "expected NAME=TEXT".into())
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    super::subscribe::finish(client::run(async {
        let client = args.connection.open("ringfan pub").await?;
        let mut publisher = Publisher { client, meta: args.meta.iter().cloned().collect(), args: &args };
        match &args.data {
            Some(data) => publisher.send(data.as_bytes()).await?,
            None => publisher.send_input().await?,
        }
        Ok(publisher.client.flush().await?)
    }))
}

struct Publisher<'a> {
    client: Client,
    meta: Meta,
    args: &'a Args,
}

impl Publisher<'_> {
    /// Reading blocks the runtime, which has nothing else to do.
    async fn send_input(&mut self) -> anyhow::Result<()> {
        let (mut input, mut message) = (BufReader::with_capacity(256 * 1024, io::stdin().lock()), Vec::new());
        loop {
            message.clear();
            let mut limited = input.by_ref().take(MAX_MESSAGE);
            let read = if self.args.whole {
                limited.read_to_end(&mut message)
            } else {
                limited.read_until(b'\n', &mut message)
            };
            ensure!((read.context("cannot read standard input")? as u64) < MAX_MESSAGE, "a message is 1 GiB or longer");
            if self.args.whole {
                return self.send(&message).await;
            } else if message.is_empty() {
                return Ok(());
            }
            self.send(message.strip_suffix(b"\r\n").or(message.strip_suffix(b"\n")).unwrap_or(&message)).await?;
            // The next line may be long in coming.
            if !input.buffer().contains(&b'\n') {
                self.client.flush().await?;
            }
        }
    }

    async fn send(&mut self, input: &[u8]) -> anyhow::Result<()> {
        let converted = self.convert(input)?;
        let (Args { topic, timeout, .. }, data) = (self.args, converted.as_deref().unwrap_or(input));
        if self.args.request {
            let reply = self.client.request(topic, &self.meta, data, *timeout).await?;
            writeln!(io::stdout(), "{}", super::subscribe::legible(&reply))?;
        } else {
            self.client.feed(topic, &self.meta, data).await?;
        }
        Ok(())
    }

    /// `None` if the input goes as it is.
    fn convert(&self, input: &[u8]) -> anyhow::Result<Option<Vec<u8>>> {
        let (name, value) = if self.meta.contains_key("pack") {
            ("pack", serde_json::from_slice(input).context("with `pack`, a message is a JSON list")?)
        } else if self.meta.contains_key("encoding") {
            ("encoding", str::from_utf8(input).context("with `encoding`, a message is UTF-8 text")?.into())
        } else {
            return Ok(None);
        };
        Ok(Some(client::encode(&Meta::from_iter([(name.into(), self.meta[name].clone())]), &value)?))
    }
}
