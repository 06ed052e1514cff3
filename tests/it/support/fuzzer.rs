//! Seeded mutation of sample inputs. An input with a result not seen before becomes a sample too.
//!
//! `FUZZ_SECONDS` makes each target run for so long, from a random seed or `FUZZ_SEED`.

use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::Instant;

const MAX_INPUT: usize = 1 << 16;
const MAX_SAMPLES: usize = 3000;
const WORDS: &[u8] = b"\0 \xff\xff\xff\xff \x7f \x80 -1 0 1e999 0.0000000001 4294967296 9223372036854775807 \
    18446744073709551615 99999999999d NaN \xc3\xa9 \xf0\x9f\x90\x87 \\ud800 \\u0000 \\ \" \n \r {} [] null ../ % %2e :// @ $( # *";

/// `target` panics on a finding, and else describes the result. It is given at least `cases` inputs.
pub fn fuzz(samples: &[&[u8]], cases: u64, mut target: impl FnMut(&[u8]) -> String) {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect(name));
    let (seconds, began) = (number("FUZZ_SECONDS"), Instant::now());
    let seed = number("FUZZ_SEED").unwrap_or_else(|| seconds.map_or(8670, |_| fastrand::u64(..)));
    let (mut random, mut results) = (fastrand::Rng::with_seed(seed), HashSet::new());
    let (mut corpus, mut done) = (samples.iter().map(|sample| sample.to_vec()).collect::<Vec<_>>(), 0);
    while done < cases || began.elapsed().as_secs() < seconds.unwrap_or(0) {
        let among = if random.bool() { samples.len() } else { corpus.len() };
        let mut input = corpus[random.usize(..among)].clone();
        for _ in 0..1 << random.u8(..3) {
            let other = &corpus[random.usize(..corpus.len())];
            mutate(&mut input, other, &mut random);
        }
        let result = catch_unwind(AssertUnwindSafe(|| target(&input))).unwrap_or_else(|finding| {
            eprintln!("FUZZ_SEED={seed}, case {done}: b\"{}\"", input.escape_ascii());
            resume_unwind(finding)
        });
        // What a result quotes of its input is no news.
        let kind: String = result
            .split('"')
            .step_by(2)
            .flat_map(str::chars)
            .filter(char::is_ascii_lowercase)
            .take(60)
            .collect();
        if corpus.len() < MAX_SAMPLES && results.insert(kind) {
            corpus.push(input);
        }
        done += 1;
    }
    println!("{done} inputs, {} kinds of result", results.len());
    assert!(results.len() > 2, "the inputs do not get far");
}

fn mutate(input: &mut Vec<u8>, other: &[u8], random: &mut fastrand::Rng) {
    let mut span = |length: usize| {
        let (start, most) = (random.usize(..=length), 1 << random.u8(..7));
        start..length.min(start + random.usize(..=most))
    };
    let (here, there) = (span(input.len()), span(other.len()));
    let (place, new) = match random.u8(..8) {
        0 => (here, Vec::new()),
        1 => (here, other[there].to_vec()),
        2 => (here.start..here.start, other[there].to_vec()),
        3 => (here.clone(), input[here].repeat(if random.u8(..20) == 0 { 300 } else { 2 })),
        4 | 5 => {
            (here, random.choice(WORDS.split(|&byte| byte == b' ').collect::<Vec<_>>()).unwrap().to_vec())
        }
        // In place, so that a binary format's lengths still hold.
        step => {
            let old = input.get(here.start).copied().unwrap_or(0);
            let new = if step == 6 { old ^ 1 << random.u8(..8) } else { random.u8(..) };
            (here.start..input.len().min(here.start + 1), vec![new])
        }
    };
    input.splice(place, new);
    input.truncate(MAX_INPUT);
}
