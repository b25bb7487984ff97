//! Just enough of an HTTP client.

use std::io::{Read, Write};

use super::Server;

pub struct Reply {
    pub status: u16,
    pub head: String,
    pub body: String,
}

/// `line` is a method and a target. Each of `headers` ends in CRLF.
pub fn exchange(mut stream: impl Read + Write, line: &str, headers: &str) -> Reply {
    let request = format!("{line} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n{headers}\r\n");
    stream.write_all(request.as_bytes()).unwrap();
    let mut reply = String::new();
    stream.read_to_string(&mut reply).unwrap();
    let (head, body) = reply.split_once("\r\n\r\n").unwrap();
    Reply { status: head[9..12].parse().unwrap(), head: head.into(), body: body.into() }
}

pub fn get(server: &Server, target: &str) -> Reply {
    exchange(server.connect("admin"), &format!("GET {target}"), "")
}

#[track_caller]
pub fn json(server: &Server, target: &str) -> serde_json::Value {
    let reply = get(server, target);
    assert_eq!(reply.status, 200, "{}", reply.body);
    serde_json::from_str(&reply.body).unwrap()
}

/// The sum of a metric's samples whose labels contain `label`.
pub fn metric(server: &Server, name: &str, label: &str) -> f64 {
    let body = get(server, "/metrics").body;
    let samples = body.lines().filter(|line| line.split(['{', ' ']).next() == Some(name) && line.contains(label));
    samples.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

/// How often a named event has happened.
pub fn count(server: &Server, event: &str) -> usize {
    metric(server, "ringfan_events_total", &format!("\"{event}\"")) as usize
}
