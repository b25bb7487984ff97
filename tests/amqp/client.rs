//! A blocking client with one channel.

use std::io::{BufReader, Write};
use std::net::TcpStream;

use crate::common::Server;
use crate::wire::*;

pub struct Client(pub BufReader<TcpStream>);

impl Client {
    /// Sends `opening`, and passes over so many replies.
    pub fn start(server: &Server, opening: &[u8], replies: usize) -> Self {
        let mut client = Self(BufReader::new(server.connect("amqp")));
        client.send(opening);
        (0..replies).for_each(|_| _ = client.next());
        client
    }

    pub fn new(server: &Server) -> Self {
        Self::start(server, &handshake(131_072, 0), 4)
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.0.get_mut().write_all(bytes).unwrap();
    }

    #[track_caller]
    pub fn next(&mut self) -> Reply {
        Reply::read(&mut self.0).expect("the broker answers")
    }

    #[track_caller]
    pub fn expect(&mut self, method: Method) -> Reply {
        let reply = self.next();
        assert_eq!(reply.method, method, "{}", reply.fields.escape_ascii());
        reply
    }

    /// Sends a method that must succeed, and returns its answer.
    #[track_caller]
    pub fn call(&mut self, request: &[u8]) -> Reply {
        self.send(request);
        let reply = self.next();
        assert!(![CHANNEL_CLOSE, CONNECTION_CLOSE, DELIVER].contains(&reply.method), "{}", reply.fields.escape_ascii());
        reply
    }

    #[track_caller]
    pub fn calls(&mut self, requests: &[Vec<u8>]) {
        for request in requests {
            self.call(request);
        }
    }

    /// Sends what must close the channel, opens it again, and returns the complaint.
    #[track_caller]
    pub fn refused(&mut self, request: &[u8]) -> (u64, String) {
        self.send(request);
        let complaint = self.expect(CHANNEL_CLOSE).complaint();
        self.call(&[method((20, 41), &[]), open_channel()].concat());
        complaint
    }

    #[track_caller]
    pub fn counts(&mut self, name: &str) -> (u64, u64) {
        self.call(&queue(name, PASSIVE, &[])).counts()
    }

    /// Empties a queue, and returns the bodies as text.
    pub fn drain(&mut self, name: &str) -> Vec<String> {
        let replies = std::iter::repeat_with(|| self.call(&get(name, true))).take_while(|reply| reply.method == GET_OK);
        replies.map(|reply| String::from_utf8(reply.body).unwrap()).collect()
    }
}
