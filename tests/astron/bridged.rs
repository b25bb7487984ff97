//! Out to the topic space and back in, by rules from one channel to another.

use crate::common::astron::{add_channel, data};
use crate::common::on_1_and_4_reactors;
use crate::parent::MockParent;
use crate::*;

#[test]
fn a_frame_crosses_once_for_each_recipient_with_its_envelope() {
    on_1_and_4_reactors(|reactors| {
        let server = root(reactors, "--route astron.10=astron.20,astron.11=astron.21,astron.12=astron.1");
        let mut listener = Participant::subscribed(&server, &[20, 21, 1]);
        let mut sender = Participant::connect(&server);
        let bare = frame(&[1, 10, 0, 0, 0, 0, 0, 0, 0, 9]);
        sender.send_all(&[&data(&[10], b"one"), &data(&[10], b"two"), &data(&[10, 13, 11, 10], b"list")]);
        sender.send_all(&[&data(&[12], b"refused"), &bare, &add_post_remove(1, &data(&[11], b"gone"))]);
        drop(sender);
        listener.expect(&[&data(&[20], b"one"), &data(&[20], b"two"), &data(&[20], b"list"), &data(&[21], b"list")]);
        let from_nobody = frame(&[&[1, 20][..], &[0; 17], &[9]].concat());
        listener.expect(&[&from_nobody, &data(&[21], b"gone")]);
        server.await_log("control_channel");
    });
}

#[test]
fn what_comes_in_goes_up_too() {
    on_1_and_4_reactors(|reactors| {
        let parent = MockParent::new();
        let server = parent.child(reactors, "--route astron.10=astron.20");
        let mut link = parent.accept();
        let [mut listener, mut sender] = [(); 2].map(|()| Participant::connect(&server));
        listener.send(&add_channel(20));
        link.expect(&[&add_channel(20)]);
        sender.send(&data(&[10], b"below"));
        link.expect(&[&data(&[10], b"below"), &data(&[20], b"below")]);
        link.send(&data(&[10], b"above"));
        link.expect(&[&data(&[20], b"above")]);
        listener.expect(&[&data(&[20], b"below"), &data(&[20], b"above")]);
    });
}
