//! Real NATS servers on loopback, and a plain client.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use crate::common::{Process, connect};

pub struct Node {
    pub process: Process,
    pub address: SocketAddr,
}

impl Node {
    pub fn start(flags: &str) -> Self {
        let mut command = Command::new("nats-server");
        let process =
            Process::spawn(command.args(["--addr", "127.0.0.1", "--port", "-1"]).args(flags.split_whitespace()));
        process.await_log("Server is ready");
        Self { address: last_word(&process, "Listening for client connections").parse().unwrap(), process }
    }

    pub fn cluster() -> [Self; 3] {
        let flags = "--cluster_name test --cluster nats://127.0.0.1:-1";
        let first = Self::start(flags);
        let joining =
            format!("{flags} --routes nats://{}", last_word(&first.process, "Listening for route connections"));
        [first, Self::start(&joining), Self::start(&joining)]
    }

    pub fn url(&self) -> String {
        format!("nats://{}", self.address)
    }
}

pub fn last_word(process: &Process, line: &str) -> String {
    process.await_log(line).rsplit(' ').next().unwrap().into()
}

pub struct Plain(BufReader<TcpStream>);

#[derive(Debug)]
pub struct Delivery {
    pub subject: String,
    pub reply: Option<String>,
    pub headers: String,
    pub payload: String,
}

impl Plain {
    /// Returns once the server has carried out `commands`.
    pub fn connect(node: &Node, commands: &str) -> Self {
        let mut plain = Self(BufReader::new(connect(node.address)));
        plain.write(&format!("CONNECT {{\"verbose\":false,\"headers\":true,\"echo\":false}}\r\n{commands}PING\r\n"));
        while plain.line() != "PONG" {}
        plain
    }

    pub fn write(&mut self, text: &str) {
        self.0.get_mut().write_all(text.as_bytes()).unwrap();
    }

    pub fn publish(&mut self, subject: &str, payload: &str) {
        self.write(&format!("PUB {subject} {}\r\n{payload}\r\n", payload.len()));
    }

    /// `subjects` is a subject, perhaps followed by one for the reply.
    pub fn publish_with(&mut self, subjects: &str, headers: &str, payload: &str) {
        self.write(&format!(
            "HPUB {subjects} {} {}\r\n{headers}{payload}\r\n",
            headers.len(),
            headers.len() + payload.len()
        ));
    }

    pub fn receive(&mut self) -> Delivery {
        loop {
            let line = self.line();
            let mut words: Vec<_> = line.split(' ').collect();
            if !words[0].ends_with("MSG") {
                continue;
            }
            let mut body = vec![0; words.pop().unwrap().parse::<usize>().unwrap() + 2];
            self.0.read_exact(&mut body).unwrap();
            let header_length = if words[0] == "HMSG" { words.pop().unwrap().parse().unwrap() } else { 0 };
            let (headers, payload) = str::from_utf8(&body[..body.len() - 2]).unwrap().split_at(header_length);
            let reply = words.get(3).map(|&reply| reply.into());
            return Delivery { subject: words[1].into(), reply, headers: headers.into(), payload: payload.into() };
        }
    }

    fn line(&mut self) -> String {
        let mut line = String::new();
        assert_ne!(self.0.read_line(&mut line).unwrap(), 0, "NATS hung up");
        line.trim_end().into()
    }
}
