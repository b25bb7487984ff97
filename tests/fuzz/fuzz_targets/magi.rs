#![no_main]

const ON_TCP: &str = "--magi 0 --magi-name relay --magi-hold-time 1s --route magi.group.g=magi.node.n";
const ON_A_SEGMENT: &str = "--magi 0 --magi-multicast 239.1.1.1:1 --magi-interface 10.0.0.9 --magi-multicast-buffer 64KiB";

libfuzzer_sys::fuzz_target!(|input: &[u8]| match input {
    [0..=4, ..] => ringfan::internals::fuzz_datagrams(ON_A_SEGMENT, "magi-multicast", input),
    _ => ringfan::internals::fuzz(ON_TCP, "magi", b"", input),
});
