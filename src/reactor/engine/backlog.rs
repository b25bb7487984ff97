//! What a socket would not take, copied out so that it holds no shared buffer.

use std::collections::VecDeque;

use bytes::{Buf, Bytes, BytesMut};

use crate::ring::Parcel;

/// Blocks grow with the backlog, which keeps the unused part of the last one small beside it.
const SMALLEST_BLOCK: usize = 512;
const LARGEST_BLOCK: usize = 64 * 1024;

/// The most to offer a socket at once. It seldom has room for more.
const SEND_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Backlog {
    full: VecDeque<Bytes>,
    last: BytesMut,
    len: usize,
}

impl Backlog {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn footprint(&self) -> usize {
        self.len + (self.last.capacity() - self.last.len())
    }

    /// Copies all but the first `skip` bytes of `parcel` to the back.
    pub fn push_back(&mut self, parcel: &Parcel, skip: usize) {
        let mut to_come = parcel.len() - skip;
        for mut slice in parcel.slices_after(skip) {
            while !slice.is_empty() {
                if self.last.len() == self.last.capacity() {
                    self.close_last();
                    self.last = BytesMut::with_capacity(to_come.max(self.len / 4).clamp(SMALLEST_BLOCK, LARGEST_BLOCK));
                }
                let (piece, rest) = slice.split_at(slice.len().min(self.last.capacity() - self.last.len()));
                self.last.extend_from_slice(piece);
                self.len += piece.len();
                to_come -= piece.len();
                slice = rest;
            }
        }
    }

    /// As [`Self::push_back`], for the rest of a send that left before what is here.
    pub fn push_front(&mut self, parcel: &Parcel, skip: usize) {
        let later = std::mem::take(self);
        self.push_back(parcel, skip);
        if !later.is_empty() {
            self.close_last();
            self.full.extend(later.full);
            self.last = later.last;
            self.len += later.len;
        }
    }

    /// Refers `parcel` to the first bytes. They stay here until [`Self::advance`].
    pub fn lend(&mut self, parcel: &mut Parcel) {
        if self.full.len() <= 1 {
            self.close_last();
        }
        for block in &self.full {
            if parcel.len() >= SEND_BYTES {
                break;
            }
            parcel.share(block.clone());
        }
    }

    pub fn advance(&mut self, mut sent: usize) {
        self.len -= sent;
        while let Some(block) = self.full.pop_front_if(|block| block.len() <= sent) {
            sent -= block.len();
        }
        match self.full.front_mut() {
            Some(block) => block.advance(sent),
            None if self.len == 0 => *self = Self::default(),
            None => {}
        }
    }

    fn close_last(&mut self) {
        if !self.last.is_empty() {
            self.full.push_back(self.last.split().freeze());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn behaves_as_a_queue_of_bytes() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut backlog, mut model) = (Backlog::default(), Vec::new());
        for _ in 0..2000 {
            let mut parcel = Parcel::default();
            if random.bool() {
                let bytes: Vec<u8> = (0..random.usize(1..3000)).map(|_| random.u8(..)).collect();
                let skip = random.usize(..bytes.len());
                parcel.copy(&bytes);
                if random.u8(..8) == 0 {
                    backlog.push_front(&parcel, skip);
                    model.splice(..0, bytes[skip..].iter().copied());
                } else {
                    backlog.push_back(&parcel, skip);
                    model.extend(&bytes[skip..]);
                }
            } else {
                backlog.lend(&mut parcel);
                assert_eq!(parcel.is_empty(), model.is_empty());
                assert_eq!(parcel.slices().collect::<Vec<_>>().concat(), model[..parcel.len()]);
                let sent = random.usize(..=parcel.len());
                backlog.advance(sent);
                model.drain(..sent);
            }
            assert_eq!(backlog.len(), model.len());
            assert!(!backlog.is_empty() || backlog.footprint() == 0);
        }
    }
}
