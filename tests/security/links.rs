//! TLS on an outgoing link, to a parent that the test plays.

use std::io::Read;
use std::net::{TcpListener, TcpStream};

use crate::common::astron::{Participant, add_channel};
use crate::common::{Ending, PATIENCE, Server, eventually, on_1_and_4_reactors, read_to_close};
use crate::pki::Authority;
use crate::tls::{expect, send, stream};

struct Parent(TcpListener);

impl Parent {
    /// Its child trusts `authority`, and has a certificate from it.
    fn with_child(reactors: usize, authority: &Authority, flags: &str) -> (Self, Server) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let tls = format!("--tls astron-parent --tls-ca {} {}", authority.path("ca.pem"), authority.flags());
        let flags = format!("--astron 0 --astron-parent {} {tls} {flags}", listener.local_addr().unwrap());
        (Self(listener), Server::start(reactors, &flags))
    }

    fn accept(&self) -> TcpStream {
        let (socket, _) = eventually("the child to dial", || self.0.accept().ok());
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    }
}

fn skip_past(link: &mut impl Read, frame: &[u8]) {
    let mut seen = Vec::new();
    while !seen.ends_with(frame) {
        let mut byte = [0];
        link.read_exact(&mut byte).unwrap();
        seen.extend(byte);
    }
}

#[test]
fn a_link_proves_both_ends_and_carries_traffic_after_each_dial() {
    on_1_and_4_reactors(|reactors| {
        let authority = Authority::new();
        let (parent, child) = Parent::with_child(reactors, &authority, "");
        let mut local = Participant::connect(&child);
        local.send(&add_channel(4000));
        for _ in 0..2 {
            let mut link = authority.accept(parent.accept(), "127.0.0.1", &authority);
            skip_past(&mut link, &add_channel(4000));
            let (down, up) = (stream(4000, 1 << 20), stream(5000, 1 << 20));
            send(&mut link, &down);
            expect(&mut local.0, &down);
            local.send(&up);
            expect(&mut link, &up);
        }
    });
}

#[test]
fn a_link_refuses_a_stranger_or_a_wrong_name_and_dials_again() {
    let (authority, stranger) = (Authority::new(), Authority::new());
    let (parent, child) = Parent::with_child(1, &authority, "");
    let mut local = Participant::connect(&child);
    local.send(&add_channel(4000));
    for (signer, name, cause) in
        [(&stranger, "127.0.0.1", "UnknownIssuer"), (&authority, "other", "not valid for name")]
    {
        assert!(signer.accept(parent.accept(), name, &authority).read(&mut [0]).is_err());
        assert!(child.await_log(cause).contains("tls_error"));
    }
    skip_past(&mut authority.accept(parent.accept(), "127.0.0.1", &authority), &add_channel(4000));
}

#[test]
fn a_silent_parent_meets_the_deadline() {
    let (parent, child) = Parent::with_child(1, &Authority::new(), "--handshake-deadline 300ms");
    assert_eq!(read_to_close(&mut parent.accept()).1, Ending::Reset);
    child.await_log("handshake_timeout");
    parent.accept();
}
