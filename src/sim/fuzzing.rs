//! The body of every fuzz target.

use std::time::Duration;

use super::{Ending, Sim};

/// In fuzz input, what ends one client's turn to speak and starts the next one's.
pub const NEXT_CLIENT: &[u8] = b"\xfe<>\xfe";

/// Plays `input` into three clients of `endpoint` on two reactors, each having first sent
/// `greeting`. Nothing may panic, and once they have gone nothing may stay queued.
pub fn fuzz(flags: &str, endpoint: &str, greeting: &[u8], input: &[u8]) {
    let mut sim = Sim::new(input.len() as u64, 2, &format!("--memory-limit 64MiB --max-frame 1MiB {flags}"));
    let clients = [0, 1, 2].map(|reactor| sim.connect(endpoint, reactor));
    clients.iter().for_each(|&client| sim.write(client, greeting));
    let mut rest = Some(input);
    for &client in clients.iter().cycle() {
        let Some(speech) = rest else { break };
        let end = speech.windows(NEXT_CLIENT.len()).position(|window| window == NEXT_CLIENT);
        sim.write(client, &speech[..end.unwrap_or(speech.len())]);
        rest = end.map(|end| &speech[end + NEXT_CLIENT.len()..]);
        sim.settle();
    }
    sim.advance(Duration::from_millis(100));
    clients.iter().for_each(|&client| sim.hang_up(client, Ending::Reset));
    for _ in 0..4 {
        sim.settle();
        sim.skip(Duration::from_secs(10));
    }
    sim.settle();
    assert_eq!(sim.memory().queued, 0);
}
