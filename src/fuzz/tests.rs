//! Runs each target on seeded mutations of its samples.

use super::*;

#[path = "../../tests/it/support/fuzzer.rs"]
mod fuzzer;

fn run(target: &Target, cases: u64) {
    fuzzer::fuzz(target.samples, cases, target.check);
}

#[test]
fn an_envelope_is_refused_or_safe_to_send() {
    run(&ENVELOPE, 20_000);
}

#[test]
fn a_redirect_is_refused_or_safe_to_follow() {
    run(&REDIRECT, 20_000);
}

#[test]
fn a_config_is_refused_with_the_place_or_taken() {
    run(&CONFIG, 3000);
}

#[test]
fn no_topic_moves_a_routes_url_or_breaks_its_header() {
    run(&ROUTE, 20_000);
}

#[test]
fn no_manifest_or_event_reaches_a_host_that_the_hub_does_not_list() {
    run(&HUB, 20_000);
}

#[test]
fn an_amqp10_message_is_refused_or_small() {
    run(&AMQP10_MESSAGE, 20_000);
}

#[test]
fn amqp091_frames_stay_readable_once_sanitized() {
    run(&AMQP091_FRAMES, 20_000);
}

#[test]
fn a_delivery_that_goes_round_lapin_is_what_lapin_would_make_of_it() {
    run(&AMQP091_BYPASS, 5000);
}

#[test]
fn the_frame_guard_ends_on_any_input() {
    run(&AMQP10_FRAMES, 5000);
}

#[test]
fn mqtt_packets_are_decoded_or_refused() {
    run(&MQTT_FRAMES, 5000);
}
