//! Allow-lists, the admin token, and mistakes in setting them up.

use std::net::{SocketAddr, TcpStream};

use rustix::process::Signal;
use socket2::{Domain, Socket, Type};

use crate::common::astron::{Participant, data};
use crate::common::http::{exchange, get, metric};
use crate::common::{Ending, PATIENCE, Server, on_1_and_4_reactors, read_to_close, ringfan};
use crate::pki::Authority;

fn connect_from(source: &str, to: SocketAddr) -> std::io::Result<TcpStream> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.bind(&SocketAddr::new(source.parse().unwrap(), 0).into())?;
    socket.connect(&to.into()).map(|()| socket.into())
}

/// Runs `serve --check`, which binds nothing. Returns its exit code and standard error.
fn check(flags: &str) -> (i32, String) {
    let output = ringfan().args(["serve", "--check"]).args(flags.split_whitespace()).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8(output.stderr).unwrap())
}

#[test]
fn each_listener_admits_only_its_own_list() {
    on_1_and_4_reactors(|reactors| {
        let server = Server::start(reactors, "--astron 0 --admin 0 --allow 127.0.0.0/30,admin=127.0.0.1,127.0.0.9");
        for (listener, source) in [("astron", "127.0.0.9"), ("admin", "127.0.0.2")] {
            match connect_from(source, server.address(listener)) {
                Ok(mut stream) => assert_eq!(read_to_close(&mut stream), (Vec::new(), Ending::Reset)),
                Err(error) => assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset),
            }
        }
        let mut subscriber = Participant::subscribed(&server, &[4000]);
        Participant(connect_from("127.0.0.2", server.address("astron")).unwrap()).send(&data(&[4000], b"in"));
        assert_eq!(subscriber.receive(), data(&[4000], b"in"));
        assert_eq!(exchange(connect_from("127.0.0.9", server.address("admin")).unwrap(), "GET /", "").status, 200);
        for name in ["ringfan_closes_total", "ringfan_admin_refusals_total"] {
            assert_eq!(metric(&server, name, "address_refused"), 1.0);
        }
    });
}

#[test]
fn the_admin_token_guards_all_but_health_and_can_be_reloaded() {
    let files = Authority::new();
    let path = files.write("credentials.toml", "admin_token = 'sesame:1'");
    let server = Server::start(1, &format!("--admin 0 --credentials {path} --log-level debug"));
    let status =
        |proof: &str| exchange(server.connect("admin"), "GET /metrics", &format!("Authorization: {proof}\r\n")).status;
    for target in ["/", "/metrics", "/status", "/connections", "/subscriptions"] {
        assert_eq!(get(&server, target).status, 401);
    }
    assert_eq!(get(&server, "/healthz").status, 200);
    assert_eq!(
        ["Bearer sesame:1", "Basic YWRhOnNlc2FtZTox", "Bearer sesame", "Basic !"].map(status),
        [200, 200, 401, 401]
    );

    for (text, cause) in [("admin_token = sesame2", "line 1"), ("", "has no user")] {
        files.write("credentials.toml", text);
        server.signal(Signal::HUP);
        assert!(server.await_log(cause).contains("reload failed"));
        assert_eq!(["Bearer sesame:1", "Bearer sesame2"].map(status), [200, 401]);
    }
    files.write("credentials.toml", "\u{feff}admin_token = 'sesame2'\r\n");
    server.signal(Signal::HUP);
    server.await_log("reloaded");
    assert_eq!(["Bearer sesame:1", "Bearer sesame2"].map(status), [401, 200]);
    assert!(!server.log().contains("sesame"));
}

#[test]
fn the_admin_port_speaks_tls_and_can_demand_a_certificate() {
    let authority = Authority::new();
    let flags = format!("{} --tls-client-ca {} --tls-client-auth admin", authority.flags(), authority.path("ca.pem"));
    let server = Server::start(1, &format!("--admin 0 --astron 0 {flags}"));
    let connect = |listener, signer| authority.connect_with(server.connect(listener), &rustls::version::TLS12, signer);
    assert_eq!(exchange(connect("admin", Some(&authority)).unwrap(), "GET /healthz", "").body, "ok\n");
    assert!(connect("admin", None).is_err() && connect("astron", None).is_ok());
}

#[test]
fn a_listener_without_a_login_draws_a_warning_beyond_loopback() {
    let authority = Authority::new();
    let certified = format!("{} --tls-client-ca {}", authority.flags(), authority.path("ca.pem"));
    for listener in ["astron", "mvd", "magi", "msglen", "admin"] {
        let warns = |flags: &str| {
            let (code, log) = check(&format!("--{listener} {flags}"));
            assert_eq!(code, 0, "{log}");
            log.contains(&format!("WARN {listener} has no"))
        };
        assert!(warns("0.0.0.0") && warns(&format!("0.0.0.0 {}", authority.flags())));
        assert!(!warns("127.0.0.1") && !warns("0.0.0.0 --allow 10.0.0.0/8") && !warns(&format!("0.0.0.0 {certified}")));
    }
}

#[test]
fn a_mistake_is_one_line_that_names_it() {
    let (files, other) = (Authority::new(), Authority::new());
    let [cert, key, ca, missing] = ["cert.pem", "key.pem", "ca.pem", "missing.pem"].map(|file| files.path(file));
    let locked = files.write("locked.pem", &files.read("key.pem").replace("PRIVATE", "ENCRYPTED PRIVATE"));
    let cut = files.write("cut.pem", &files.read("cert.pem")[..200]);
    let slip = files.write("slip.toml", "[[token]]\nname = 'a'\ntoken = 'b'\npublish = ['lab.>']");
    let marked = files.write("marked.pem", &format!("\u{feff}{}", files.read("ca.pem")));
    let backbone = "--backbone 127.0.0.1:1";
    for (flags, cause) in [
        (format!("--credentials {slip}"), "`publish` of \"a\": \">\" is not a wildcard"),
        (format!("{backbone} --backbone-ca {marked}"), "no byte-order mark"),
        (format!("{backbone} --backbone-cert {cert} --backbone-key {cert}"), "holds no PEM private key"),
        (format!("{backbone} --backbone-credentials {missing}"), "--backbone-credentials: cannot read"),
        (format!("--tls-cert {cert} --tls-key {missing}"), "--tls-key: cannot read"),
        (format!("--tls-cert {cert}"), "holds no PEM private key"),
        (format!("--tls-cert {key} --tls-key {cert}"), "holds no PEM certificate"),
        (format!("--tls-cert {cut} --tls-key {key}"), "cut short"),
        (format!("--tls-cert {cert} --tls-key {locked}"), "has a passphrase"),
        (format!("--tls-cert {cert} --tls-key {}", other.path("key.pem")), "is not the key of"),
        (format!("{} --tls astorn", files.flags()), "\"astorn\" is not one of: astron"),
        (format!("--tls-client-ca {ca}"), "needs --tls-cert"),
        (format!("--tls-ca {ca}"), "--tls-ca is unused"),
        (format!("--credentials {missing}"), "--credentials: cannot read"),
        ("--tls astron".into(), "needs --tls-cert"),
        ("--allow amqp=10.0.0.0/8".into(), "\"amqp\" is not one of: astron"),
        ("--allow 10.0.0.0/33".into(), "is not an address or a network"),
    ] {
        let (code, error) = check(&format!("--astron 0 {flags}"));
        assert_eq!((code, error.lines().count(), error.contains(cause)), (2, 1, true), "{flags}: {error}");
    }
}
