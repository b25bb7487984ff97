#![no_main]

// The simulation never dials, so with a parent all that goes up piles into the small queue.
const BELOW_A_PARENT: &str = "--astron 0 --astron-parent 1 --astron-parent-queue 2KiB --astron-event-logger 1";

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let flags = match input.len() % 8 {
        0..4 => BELOW_A_PARENT,
        4..7 => "--astron 0",
        _ => "--astron 0 --astron-length-bits 32 --astron-channel-bits 128",
    };
    ringfan::internals::fuzz(flags, "astron", b"", input);
});
