#![no_main]

use harepost::fuzz::AMQP10_MESSAGE as TARGET;

libfuzzer_sys::fuzz_target!(init: TARGET.write_samples(), |input: &[u8]| drop((TARGET.check)(input)));
