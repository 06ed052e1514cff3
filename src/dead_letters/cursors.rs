//! Where each reader of the paged list has got to.
//!
//! A quorum queue changes the order of whatever was looked at, so a position would say nothing. A
//! listing remembers the fingerprint of each letter that it has given out instead.

use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::str::FromStr;

const MAX_LISTINGS: usize = 256;
/// The most fingerprints that are kept, over all listings but the latest.
const MAX_FINGERPRINTS: usize = 500_000;

/// The listings that are under way, the least recently used first.
#[derive(Default)]
pub struct Cursors(VecDeque<(u64, Vec<u64>)>);

/// A place in a listing, which the API gives out as `next`.
#[derive(Clone, Copy)]
pub struct Cursor {
    listing: u64,
    given: usize,
}

/// One caller's way through the dead letters, while a page of it is read.
pub struct Listing {
    id: u64,
    given: Vec<u64>,
    /// Counted, since two letters can be alike in every way.
    to_skip: HashMap<u64, u32>,
}

impl Cursors {
    /// Continues a cursor's listing, or begins one. Nothing if it is not known any more. A page may be
    /// asked for again.
    pub fn resume(&self, cursor: Option<Cursor>) -> Option<Listing> {
        let (id, given) = match cursor {
            Some(Cursor { listing, given }) => {
                (listing, self.0.iter().find(|(id, _)| *id == listing)?.1.get(..given)?.to_vec())
            }
            None => (fastrand::u64(..), Vec::new()),
        };
        let mut to_skip = HashMap::new();
        given.iter().for_each(|&fingerprint| *to_skip.entry(fingerprint).or_default() += 1);
        Some(Listing { id, given, to_skip })
    }

    pub fn suspend(&mut self, Listing { id, given, .. }: Listing) -> Cursor {
        self.0.retain(|(other, _)| *other != id);
        while self.0.len() >= MAX_LISTINGS
            || self.0.iter().map(|(_, marks)| marks.len()).sum::<usize>() > MAX_FINGERPRINTS
        {
            self.0.pop_front();
        }
        let cursor = Cursor { listing: id, given: given.len() };
        self.0.push_back((id, given));
        cursor
    }
}

impl Listing {
    pub fn last_given(&self) -> Option<u64> {
        self.given.last().copied()
    }

    /// Whether a letter was on none of the pages before. To be asked once for each.
    pub fn is_new(&mut self, fingerprint: u64) -> bool {
        self.to_skip.get_mut(&fingerprint).filter(|count| **count > 0).map(|count| *count -= 1).is_none()
    }

    pub fn give(&mut self, fingerprint: u64) {
        self.given.push(fingerprint);
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.listing, self.given)
    }
}

impl FromStr for Cursor {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let read = |(listing, given): (&str, &str)| {
            Some(Self { listing: listing.parse().ok()?, given: given.parse().ok()? })
        };
        text.split_once('-').and_then(read).ok_or("must be `next` from the page before")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listing_skips_just_what_it_gave_in_any_order_until_it_is_forgotten() {
        let mut cursors = Cursors::default();
        let mut listing = cursors.resume(None).unwrap();
        [7, 7, 8].into_iter().for_each(|fingerprint| listing.give(fingerprint));
        let cursor = cursors.suspend(listing).to_string().parse().ok();
        let mut listing = cursors.resume(cursor).unwrap();
        assert_eq!(
            [9, 7, 8, 7, 7].map(|fingerprint| listing.is_new(fingerprint)),
            [true, false, false, false, true]
        );
        for _ in 0..MAX_LISTINGS {
            cursors.suspend(cursors.resume(None).unwrap());
        }
        assert!(cursors.resume(cursor).is_none());
    }
}
