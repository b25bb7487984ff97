//! Astron frames, and a plain client.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicU64, Ordering};

use super::Server;

pub fn frame(body: &[u8]) -> Vec<u8> {
    [&u16::try_from(body.len()).unwrap().to_le_bytes(), body].concat()
}

/// A data frame from sender 4321, of type 1337.
pub fn data(recipients: &[u64], payload: &[u8]) -> Vec<u8> {
    let mut body = vec![recipients.len() as u8];
    body.extend(recipients.iter().chain([&4321]).flat_map(|channel| channel.to_le_bytes()));
    frame(&[&body, &1337u16.to_le_bytes()[..], payload].concat())
}

/// The payload of a frame made by [`data`].
pub fn payload(frame: &[u8]) -> &[u8] {
    &frame[13 + 8 * usize::from(frame[2])..]
}

/// A control frame: its channel arguments, then any further bytes.
pub fn control(number: u16, channels: &[u64], rest: &[u8]) -> Vec<u8> {
    let channels: Vec<u8> = channels.iter().flat_map(|channel| channel.to_le_bytes()).collect();
    frame(&[&[1][..], &1u64.to_le_bytes(), &number.to_le_bytes(), &channels, rest].concat())
}

pub fn add_channel(channel: u64) -> Vec<u8> {
    control(9000, &[channel], &[])
}

pub struct Participant(pub TcpStream);

impl Participant {
    pub fn connect(server: &Server) -> Self {
        Self(server.connect("astron"))
    }

    /// Connects, and returns once the subscriptions are live.
    pub fn subscribed(server: &Server, channels: &[u64]) -> Self {
        let mut participant = Self::connect(server);
        participant.send(&channels.iter().flat_map(|&channel| add_channel(channel)).collect::<Vec<_>>());
        participant.sync(server);
        participant
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).unwrap();
    }

    /// The next frame, with its length.
    #[track_caller]
    pub fn receive(&mut self) -> Vec<u8> {
        self.try_receive().unwrap()
    }

    pub fn try_receive(&mut self) -> std::io::Result<Vec<u8>> {
        let mut frame = vec![0; 2];
        self.0.read_exact(&mut frame)?;
        frame.resize(2 + usize::from(u16::from_le_bytes([frame[0], frame[1]])), 0);
        self.0.read_exact(&mut frame[2..]).map(|()| frame)
    }

    /// Returns once everything sent so far has taken effect. Astron has no acknowledgement, so a
    /// passing witness is told instead. It opens four connections, to leave the turn of reactors as it was.
    pub fn sync(&mut self, server: &Server) {
        static NEXT: AtomicU64 = AtomicU64::new(0x5157 << 48);
        let channel = NEXT.fetch_add(1, Ordering::Relaxed);
        let [mut witness, ..] = [(); 4].map(|()| Self::connect(server));
        witness.send(&add_channel(channel));
        witness.0.set_nonblocking(true).unwrap();
        super::eventually("a witness to hear", || {
            self.send(&data(&[channel], b""));
            witness.0.peek(&mut [0]).ok()
        });
    }
}
