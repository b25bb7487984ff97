#![no_main]

// Detection reaches both versions and the conversion between them; the small store fills.
const FLAGS: &str = "--mvd 0 --mvd-version detect --mvd-store-limit 4KiB --route mvd.fred.#=mvd.echo.#";

libfuzzer_sys::fuzz_target!(|input: &[u8]| ringfan::internals::fuzz(FLAGS, "mvd", b"", input));
