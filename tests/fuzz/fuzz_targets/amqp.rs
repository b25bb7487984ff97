#![no_main]

/// The protocol header, then `start-ok`, `tune-ok`, `open` and `channel.open` on channel 1.
const LOGIN: &[u8] = b"AMQP\0\0\x09\x01\
    \x01\0\0\0\0\0\x24\0\x0a\0\x0b\0\0\0\0\x05PLAIN\0\0\0\x0c\0guest\0guest\x05en_US\xce\
    \x01\0\0\0\0\0\x0c\0\x0a\0\x1f\0\x10\0\0\x10\0\0\0\xce\
    \x01\0\0\0\0\0\x08\0\x0a\0\x28\x01/\0\0\xce\
    \x01\0\x01\0\0\0\x05\0\x14\0\x0a\0\xce";

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let greeting = if input.starts_with(b"AMQP") { &[] } else { LOGIN };
    ringfan::internals::fuzz("--amqp 0 --route amqp.e.#=amqp.%.#", "amqp", greeting, input);
});
