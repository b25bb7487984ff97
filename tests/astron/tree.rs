//! Three levels of real processes.

use crate::common::astron::{add_channel, data};
use crate::common::{on_1_and_4_reactors, read_to_close};
use crate::*;

#[test]
fn a_tree_routes_both_ways_and_outlives_its_middle() {
    on_1_and_4_reactors(|reactors| {
        let below = |parent: &Server| format!("--astron-parent {}", parent.address("astron"));
        let top = root(reactors, "");
        let middle = root(reactors, &below(&top));
        let leaf = root(reactors, &below(&middle));
        let mut high = Participant::subscribed(&top, &[10]);
        let [mut low, mut ranger, mut between] = [&leaf, &leaf, &middle].map(Participant::connect);

        // Each request follows its subscription up, so the reply cannot miss it.
        let (request, reply) = (data(&[10], b"request"), data(&[15], b"reply"));
        let (low_gone, between_gone) = (data(&[10], b"low"), data(&[10], b"middle"));
        ranger.send_all(&[&add_range(11, 20), &add_post_remove(7, &request), &request]);
        low.send_all(&[&add_channel(15), &add_post_remove(7, &low_gone), &request]);
        between.send_all(&[&add_post_remove(7, &between_gone), &request]);
        high.expect(&[&request, &request, &request]);
        high.send(&reply);
        ranger.expect(&[&reply]);
        low.expect(&[&reply]);

        // Its range held another's channel, and its key is shared on both levels.
        drop(ranger);
        high.expect(&[&request]);
        low.send(&request);
        high.expect(&[&request]);
        high.send(&reply);
        low.expect(&[&reply]);

        let address = middle.address("astron");
        drop(middle);
        let mut fired = [high.receive(), high.receive()];
        fired.sort();
        assert_eq!(fired, [low_gone, between_gone]);
        assert_eq!(read_to_close(&mut low.0).0, b"");
        leaf.await_log("parent_lost");

        let _middle = Server::start(reactors, &format!("--astron {address} {}", below(&top)));
        low = Participant::connect(&leaf);
        low.send_all(&[&add_channel(15), &request]);
        high.expect(&[&request]);
        high.send(&reply);
        low.expect(&[&reply]);
    });
}
