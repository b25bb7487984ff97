//! What a parent sees, byte for byte, and what happens without it.

use std::net::{SocketAddr, TcpListener};

use rustix::process::Signal;
use socket2::{Domain, Socket, Type};

use crate::common::astron::{add_channel, data};
use crate::common::{Ending, PATIENCE, Process, on_1_and_4_reactors, read_to_close, ringfan};
use crate::*;

/// A port that refuses connections until the first [`Self::accept`].
pub struct MockParent(TcpListener);

impl MockParent {
    pub fn new() -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
        // It bounds `accept`, and accepted sockets inherit it.
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket.into())
    }

    pub fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }

    pub fn listen(&self) {
        socket2::SockRef::from(&self.0).listen(8).unwrap();
    }

    pub fn accept(&self) -> Participant {
        self.listen();
        Participant(self.0.accept().unwrap().0)
    }

    pub fn child(&self, reactors: usize, flags: &str) -> Server {
        root(reactors, &format!("--astron-parent {} {flags}", self.address()))
    }
}

/// A director, its link to a mock parent, and two participants.
struct Branch {
    server: Server,
    parent: MockParent,
    link: Participant,
    clients: [Participant; 2],
}

impl Branch {
    fn new(reactors: usize, flags: &str) -> Self {
        let parent = MockParent::new();
        parent.listen();
        let server = parent.child(reactors, flags);
        Self { link: parent.accept(), clients: [(); 2].map(|()| Participant::connect(&server)), server, parent }
    }

    /// When a client sends this, exactly that goes up.
    #[track_caller]
    fn step(&mut self, client: usize, sent: &[u8], goes_up: &[&[u8]]) {
        let marker = data(&[], b"marker");
        self.clients[client].send_all(&[sent, &marker]);
        self.link.expect(goes_up);
        self.link.expect(&[&marker]);
    }

    #[track_caller]
    fn copied(&mut self, client: usize, sent: &[u8]) {
        self.step(client, sent, &[sent]);
    }

    #[track_caller]
    fn leave(&mut self, client: usize, goes_up: &[&[u8]]) {
        self.clients[client] = Participant::connect(&self.server);
        self.link.expect(goes_up);
        self.step(client, &[], &[]);
    }
}

#[test]
fn data_goes_up_in_order_with_subscriptions_and_nothing_else_does() {
    on_1_and_4_reactors(|reactors| {
        let mut branch = Branch::new(reactors, "");
        let round = |n| [data(&[n], b"before"), add_channel(n), data(&[n, 5], b"between"), remove_channel(n)];
        let frames: Vec<Vec<u8>> = (100..400).flat_map(round).collect();
        for client in 0..2 {
            branch.step(client, &frames.concat(), &frames.iter().map(Vec::as_slice).collect::<Vec<_>>());
            branch.step(
                client,
                &[set_name(b"ai"), control(9013, &[], &frame(b"url")), log_message(b"x")].concat(),
                &[],
            );
        }
    });
}

#[test]
fn frames_from_the_parent_only_go_down_and_never_cost_the_link() {
    on_1_and_4_reactors(|reactors| {
        let mut branch = Branch::new(reactors, "");
        branch.copied(0, &add_channel(1));
        branch.step(1, &add_channel(1), &[]);
        let (order, message) = (remove_range(0, 9), data(&[1, 1], b"down"));
        branch.link.send_all(&[&frame(&[]), &frame(&[1, 1]), &frame(&[2, 1]), &order, &message]);
        branch.clients.iter_mut().for_each(|client| client.expect(&[&order, &message]));
        branch.step(0, &[], &[]);
    });
}

#[test]
fn a_channel_goes_up_with_its_first_holder_and_its_last() {
    on_1_and_4_reactors(|reactors| {
        let mut branch = Branch::new(reactors, "");
        branch.copied(0, &add_channel(7));
        branch.step(0, &add_channel(7), &[]);
        branch.step(1, &remove_channel(7), &[]);
        branch.step(1, &add_channel(7), &[]);
        branch.step(0, &remove_channel(7), &[]);
        branch.leave(1, &[&remove_channel(7)]);
    });
}

#[test]
fn ranges_go_up_as_astrond_sends_them() {
    on_1_and_4_reactors(|reactors| {
        let mut branch = Branch::new(reactors, "");
        branch.copied(0, &add_range(100, 500));
        branch.copied(0, &add_range(100, 500));
        branch.step(0, &remove_range(50, 109), &[&remove_range(100, 109)]);
        branch.step(0, &remove_range(105, 119), &[&remove_range(110, 119)]);
        branch.step(0, &remove_range(491, 900), &[&remove_range(491, 500)]);
        branch.copied(0, &remove_range(200, 299));
        branch.copied(0, &remove_range(280, 309));
        branch.step(1, &add_range(130, 140), &[]);
        branch.step(1, &[add_range(900, 800), remove_range(400, 300), remove_range(600, 700)].concat(), &[]);
        branch.copied(1, &add_range(0, u64::MAX));
        branch.leave(1, &[&remove_range(0, 119), &remove_range(200, 309), &remove_range(491, u64::MAX)]);
        branch.leave(0, &[&remove_range(120, 199), &remove_range(310, 490)]);
    });
}

#[test]
fn dropping_a_range_spares_the_channels_of_others_and_withdraws_its_own() {
    on_1_and_4_reactors(|reactors| {
        let mut branch = Branch::new(reactors, "");
        branch.copied(0, &add_channel(12));
        branch.copied(0, &add_range(10, 20));
        branch.copied(1, &add_channel(15));
        branch.step(0, &remove_range(10, 20), &[&remove_channel(12), &remove_range(10, 14), &remove_range(16, 20)]);
        branch.leave(1, &[&remove_channel(15), &remove_range(15, 15)]);
        branch.copied(0, &add_channel(12));
        branch.step(0, &remove_range(10, 20), &[&remove_channel(12)]);
    });
}

#[test]
fn post_removes_are_mirrored_and_a_shared_key_keeps_the_others_copy() {
    on_1_and_4_reactors(|reactors| {
        let mut branch = Branch::new(reactors, "");
        let (mine, yours) = (data(&[10], b"mine"), data(&[10], b"yours"));
        let (add_mine, add_yours, clear) =
            (add_post_remove(7, &mine), add_post_remove(7, &yours), clear_post_removes(7));
        branch.copied(0, &clear);
        branch.copied(1, &add_yours);
        branch.step(0, &clear, &[]);
        branch.copied(0, &add_mine);
        branch.step(0, &clear, &[&clear, &add_yours]);
        branch.copied(0, &add_mine);
        branch.copied(0, &add_channel(5));
        branch.step(0, &add_post_remove(7, &add_channel(6)), &[]);
        branch.leave(0, &[&remove_channel(5), &mine, &clear, &add_yours]);
        branch.leave(1, &[&yours, &clear]);
    });
}

#[test]
fn frames_wait_for_the_link_while_local_traffic_flows() {
    on_1_and_4_reactors(|reactors| {
        let parent = MockParent::new();
        let server = parent.child(reactors, "");
        let [mut first, mut second] = [(); 2].map(|()| Participant::connect(&server));
        let (early, last_words) = (data(&[10], b"early"), data(&[10], b"gone"));
        first.send(&add_channel(10));
        first.sync(&server);
        second.send_all(&[&add_post_remove(3, &last_words), &early]);
        drop(second);
        first.expect(&[&early, &last_words]);

        let mut link = parent.accept();
        // Leaves out the witness of `sync`.
        let is_ours = |frame: &Vec<u8>| !frame.windows(2).any(|pair| pair == [0x57, 0x51]);
        let found: Vec<_> = std::iter::repeat_with(|| link.receive()).filter(is_ours).take(5).collect();
        assert_eq!(found, [add_channel(10), add_post_remove(3, &last_words), early, last_words, clear_post_removes(3)]);
    });
}

#[test]
fn waiting_is_bounded() {
    on_1_and_4_reactors(|reactors| {
        let parent = MockParent::new();
        let server = parent.child(reactors, "--astron-parent-queue 1KiB");
        let [_, mut sender] = [(); 2].map(|()| Participant::connect(&server));
        sender.send_all(&[&add_channel(10), &data(&[11], &[0; 1024])]);
        read_to_close(&mut sender.0);
        assert!(server.await_log("parent_unreachable").contains("RINGFAN_ASTRON_PARENT_QUEUE"));
        let mut link = parent.accept();
        let mut newcomer = Participant::connect(&server);
        newcomer.send(&add_channel(12));
        link.expect(&[&add_channel(12)]);
    });
}

#[test]
fn losing_the_parent_closes_the_participants_and_starts_afresh() {
    on_1_and_4_reactors(|reactors| {
        let mut branch = Branch::new(reactors, "");
        branch.copied(0, &add_channel(10));
        branch.copied(1, &add_post_remove(3, &data(&[10], b"the parent's to fire")));
        branch.link.0.shutdown(std::net::Shutdown::Both).unwrap();
        for client in &mut branch.clients {
            assert_eq!(read_to_close(&mut client.0), (Vec::new(), Ending::Finish));
        }
        branch.server.await_log("parent_lost");
        branch.link = branch.parent.accept();
        branch.leave(0, &[]);
        branch.copied(0, &add_channel(10));
    });
}

#[test]
fn a_shutdown_leaves_the_post_removes_to_the_parent() {
    on_1_and_4_reactors(|reactors| {
        let mut branch = Branch::new(reactors, "--astron-parent-exit");
        branch.copied(1, &add_post_remove(3, &data(&[10], b"gone")));
        branch.server.signal(Signal::TERM);
        assert_eq!(read_to_close(&mut branch.link.0), (Vec::new(), Ending::Finish));
        drop((branch.link, branch.clients));
        assert_eq!(branch.server.await_exit().code(), Some(0));
    });
}

#[test]
fn an_option_exits_without_the_parent() {
    on_1_and_4_reactors(|reactors| {
        let mut branch = Branch::new(reactors, "--astron-parent-exit");
        branch.step(0, &[], &[]);
        drop((branch.link, branch.clients));
        assert_eq!(branch.server.await_exit().code(), Some(1));
        branch.server.await_log("lost the Astron parent");
    });
    let absent = MockParent::new();
    let flags = format!("serve --reactors 1 --astron 0 --astron-parent-exit --astron-parent {}", absent.address());
    let mut process = Process::spawn(ringfan().args(flags.split(' ')));
    assert_eq!(process.await_exit().code(), Some(1));
    process.await_log("cannot reach the Astron parent");
}
