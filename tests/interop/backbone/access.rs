//! Logins and TLS.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use super::nats::Node;
use super::{await_path, start_relay};

#[track_caller]
fn check_admitted(flags: &str) {
    let [near, far] = [(); 2].map(|()| start_relay(1, flags));
    await_path(&near, &far);
}

#[test]
fn a_password_or_a_token_comes_from_the_url_and_is_never_logged() {
    for (server_flags, login) in [("--user ada --pass open@sesame", "ada:open%40sesame"), ("--auth sesame", "sesame")] {
        let node = Node::start(server_flags);
        check_admitted(&format!("--backbone nats://{login}@{}", node.address));
        let refused = start_relay(1, &format!("--log-level debug --backbone nats://{login}x@{}", node.address));
        assert!(refused.await_log("backbone_dial_failed").contains("authorization violation"));
        assert!(!refused.log().contains("sesame"));
    }
}

#[test]
fn an_nkey_seed_comes_from_a_file() {
    // The key pair of the seed 1, 2, 3 ... 32.
    let (seed, public) = (
        "SUAACAQDAQCQMBYIBEFAWDANBYHRAEISCMKBKFQXDAMRUGY4DUPB6IC5CQ",
        "UB43KVROR7TFJ6KAPCYRF2FJROTZAH4FHLTJLPWX4DRZCC5NASLGJBFE",
    );
    let room = tempfile::tempdir().unwrap();
    std::fs::write(room.path().join("nats.conf"), format!("authorization {{ users = [{{ nkey: {public} }}] }}\n"))
        .unwrap();
    std::fs::write(room.path().join("seed"), format!("{seed}\n")).unwrap();
    let (room, node) = (room.path().display(), Node::start(&format!("--config {}/nats.conf", room.path().display())));
    check_admitted(&format!("--backbone {} --backbone-credentials {room}/seed", node.url()));
}

#[test]
fn tls_checks_both_ends() {
    let room = tempfile::tempdir().unwrap();
    let write = |name: &str, pem: String| std::fs::write(room.path().join(name), pem).unwrap();
    let [authority, _] = ["ca", "stranger"].map(|name| {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        write(name, authority.pem());
        authority
    });
    let key = KeyPair::generate().unwrap();
    write("cert", CertificateParams::new(["127.0.0.1".into()]).unwrap().signed_by(&key, &authority).unwrap().pem());
    write("key", key.serialize_pem());

    let room = room.path().display();
    let node = Node::start(&format!("--tlsverify --tlscert {room}/cert --tlskey {room}/key --tlscacert {room}/ca"));
    let flags = format!("--backbone tls://{} --backbone-cert {room}/cert --backbone-key {room}/key", node.address);
    check_admitted(&format!("{flags} --backbone-ca {room}/ca"));
    let doubter = start_relay(1, &format!("{flags} --backbone-ca {room}/stranger"));
    assert!(doubter.await_log("backbone_dial_failed").contains("certificate"));

    let plain = Node::start("");
    let wary = start_relay(1, &format!("--backbone {} --backbone-ca {room}/ca", plain.url()));
    assert!(wary.await_log("backbone_dial_failed").contains("TLS"));
}
