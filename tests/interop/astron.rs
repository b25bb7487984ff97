//! Panda3D's datagrams and connections, which Astron's services are built on.

use std::process::Command;

use crate::common::astron::{Participant, data, payload};
use crate::common::{Process, Server, on_1_and_4_reactors};

#[test]
fn panda3d_asks_is_answered_and_leaves_last_words() {
    on_1_and_4_reactors(|reactors| {
        let server = Server::start(reactors, "--astron 0");
        let mut service = Participant::subscribed(&server, &[4000]);
        let port = server.address("astron").port().to_string();
        let mut client = Process::spawn(Command::new("python3").args(["-c", include_str!("astron_client.py"), &port]));
        assert_eq!(payload(&service.receive()), b"\x05\0hello");
        service.send(&data(&[5000], b"\x05\0world"));
        assert_eq!(payload(&service.receive()), b"\x0f\x004321 1337 world");
        assert_eq!(payload(&service.receive()), b"\x04\0gone");
        assert!(client.await_exit().success());
    });
}
