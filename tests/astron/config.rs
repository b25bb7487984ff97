//! Starting from astrond's own file.

use std::net::UdpSocket;

use tempfile::NamedTempFile;

use crate::common::astron::add_channel;
use crate::common::{PATIENCE, ringfan};
use crate::parent::MockParent;
use crate::*;

fn file(bytes: &[u8]) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    file
}

fn start(bytes: &[u8], flags: &str) -> Server {
    let file = file(bytes);
    Server::start(1, &format!("--astron-config {} {flags}", file.path().display()))
}

#[test]
fn the_file_reads_the_same_however_it_was_saved() {
    let encodings: [fn(&str) -> Vec<u8>; 3] = [
        |text| text.into(),
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    for encode in encodings {
        let (parent, logger) = (MockParent::new(), UdpSocket::bind("127.0.0.1:0").unwrap());
        parent.listen();
        logger.set_read_timeout(Some(PATIENCE)).unwrap();
        let text = format!(
            "daemon:\n  name: Zoë\ngeneral:\n  eventlogger: {}\n  dc_files:\n    - game.dc\n\
             messagedirector:\n  bind: localhost:0\n  connect: localhost:{}\n  threaded: True\n",
            logger.local_addr().unwrap(),
            parent.address().port()
        );
        let server = start(&encode(&text), "");
        let mut client = Participant::connect(&server);
        client.send_all(&[&add_channel(10), &log_message(b"event")]);
        parent.accept().expect(&[&add_channel(10)]);
        assert_eq!(logger.recv(&mut [0; 16]).unwrap(), 5);
        assert!(!server.log().contains("listener=admin"), "the file names a listener, so no other opens");
    }
}

#[test]
fn a_flag_wins_over_the_file() {
    let server = start(b"messagedirector: {bind: '127.0.0.2:0'}", "--astron 127.0.0.3:0");
    assert_eq!(server.address("astron").ip().to_string(), "127.0.0.3");
}

#[test]
fn a_file_that_cannot_serve_is_explained() {
    for (text, expected) in [
        ("messagedirector:\n  bind: 127.0.0.1:6660\nroles:\n  - type: stateserver\n", "connect: 127.0.0.1:6660"),
        ("messagedirector:\n  bnd: 127.0.0.1\n", "line 2: unknown key \"bnd\""),
        ("messagedirector:\n  bind: 127.0.0.1\n  connect: localhost\n", "own listener"),
        ("", "no messagedirector.bind"),
    ] {
        let file = file(text.as_bytes());
        let output = ringfan().args(["serve", "--astron-config"]).arg(file.path()).output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && error.contains(expected), "{error}");
    }
}
