//! The bytes of one send.

use bytes::Bytes;

/// Runs shared by reference, in order among scraps that were copied together.
#[derive(Clone, Debug, Default)]
pub struct Parcel {
    scraps: Vec<u8>,
    /// Each run, after the number of scrap bytes that go before it.
    runs: Vec<(usize, Bytes)>,
    run_bytes: usize,
}

impl Parcel {
    /// With scraps on both sides of each run, this many stay under the kernel's 1,024 iovecs.
    const MAX_RUNS: usize = 500;

    pub fn len(&self) -> usize {
        self.scraps.len() + self.run_bytes
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Heap bytes that an emptied parcel keeps for its next use.
    pub fn capacity(&self) -> usize {
        self.scraps.capacity() + self.runs.capacity() * size_of::<(usize, Bytes)>()
    }

    #[inline]
    pub fn copy(&mut self, bytes: &[u8]) {
        self.scraps.extend_from_slice(bytes);
        // A fan-out appends to more parcels in turn than the processor can follow by itself.
        let end = self.scraps.as_ptr_range().end;
        [64, 128].into_iter().for_each(|ahead| prefetch(end.wrapping_add(ahead)));
    }

    pub fn share(&mut self, run: Bytes) {
        if !self.can_share() {
            return self.copy(&run);
        }
        self.run_bytes += run.len();
        self.runs.push((self.scraps.len(), run));
    }

    /// Whether [`Self::share`] would share, and not copy.
    pub fn can_share(&self) -> bool {
        self.runs.len() < Self::MAX_RUNS
    }

    pub fn clear(&mut self) {
        self.scraps.clear();
        self.runs.clear();
        self.run_bytes = 0;
    }

    /// The contents in order, as slices that are never empty, each with the run that it is.
    pub fn pieces(&self) -> impl Iterator<Item = (&[u8], Option<&Bytes>)> {
        let mut from = 0;
        let last = self.runs.last().map_or(0, |(at, _)| *at);
        let pairs = self.runs.iter().flat_map(move |(at, run)| {
            let scraps = &self.scraps[from..*at];
            from = *at;
            [(scraps, None), (&run[..], Some(run))]
        });
        pairs.chain([(&self.scraps[last..], None)]).filter(|(slice, _)| !slice.is_empty())
    }

    pub fn slices(&self) -> impl Iterator<Item = &[u8]> {
        self.pieces().map(|(slice, _)| slice)
    }
}

#[inline]
fn prefetch(_address: *const u8) {
    // SAFETY: every x86-64 has SSE, and a prefetch of any address has no effect but on the cache.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_address.cast());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scraps_and_runs_keep_their_order() {
        let mut parcel = Parcel::default();
        parcel.share(Bytes::from_static(b"ab"));
        parcel.copy(b"c");
        parcel.copy(b"d");
        parcel.share(Bytes::from_static(b"ef"));
        parcel.share(Bytes::from_static(b"g"));
        parcel.copy(b"h");
        assert_eq!(parcel.slices().count(), 5);
        assert!(parcel.slices().flatten().eq(b"abcdefgh"));
    }

    #[test]
    fn never_needs_more_iovecs_than_the_kernel_takes() {
        let mut parcel = Parcel::default();
        for _ in 0..2000 {
            parcel.copy(b"a");
            parcel.share(Bytes::from_static(b"b"));
        }
        assert!(parcel.slices().count() <= 1024);
        assert_eq!(parcel.slices().flatten().copied().collect::<Vec<_>>(), b"ab".repeat(2000));
    }
}
