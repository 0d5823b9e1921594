#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    rightlink_fuzz::control(input);
});
