#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| ringfan::internals::fuzz("--msglen 0", "msglen", b"", input));
