//! Where each reader of the paged list has got to.
//!
//! A quorum queue changes the order of whatever was looked at, so a position would say
//! nothing. A walk remembers the mark of each letter that it has given out instead.

use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::str::FromStr;

const MAX_WALKS: usize = 256;
/// Over all walks but the latest.
const MAX_MARKS: usize = 500_000;

/// The least recently used first.
#[derive(Default)]
pub struct Walks(VecDeque<(u64, Vec<u64>)>);

#[derive(Clone, Copy)]
pub struct Cursor {
    walk: u64,
    given: usize,
}

/// A walk while one page of it is read.
pub struct Walk {
    id: u64,
    given: Vec<u64>,
    /// Counted, since two letters can be alike in every way.
    to_skip: HashMap<u64, u32>,
}

impl Walks {
    /// Nothing if the cursor's walk is not known any more. A page may be asked for again.
    pub fn resume(&self, cursor: Option<Cursor>) -> Option<Walk> {
        let (id, given) = match cursor {
            Some(Cursor { walk, given }) => {
                (walk, self.0.iter().find(|(id, _)| *id == walk)?.1.get(..given)?.to_vec())
            }
            None => (fastrand::u64(..), Vec::new()),
        };
        let mut to_skip = HashMap::new();
        given.iter().for_each(|&mark| *to_skip.entry(mark).or_default() += 1);
        Some(Walk { id, given, to_skip })
    }

    pub fn suspend(&mut self, Walk { id, given, .. }: Walk) -> Cursor {
        self.0.retain(|(other, _)| *other != id);
        while self.0.len() >= MAX_WALKS
            || self.0.iter().map(|(_, marks)| marks.len()).sum::<usize>() > MAX_MARKS
        {
            self.0.pop_front();
        }
        let cursor = Cursor { walk: id, given: given.len() };
        self.0.push_back((id, given));
        cursor
    }
}

impl Walk {
    pub fn last_given(&self) -> Option<u64> {
        self.given.last().copied()
    }

    /// Whether a letter was on none of the pages before. To be asked once for each.
    pub fn is_new(&mut self, mark: u64) -> bool {
        self.to_skip.get_mut(&mark).filter(|count| **count > 0).map(|count| *count -= 1).is_none()
    }

    pub fn give(&mut self, mark: u64) {
        self.given.push(mark);
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.walk, self.given)
    }
}

impl FromStr for Cursor {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let read =
            |(walk, given): (&str, &str)| Some(Self { walk: walk.parse().ok()?, given: given.parse().ok()? });
        text.split_once('-').and_then(read).ok_or("must be `next` from the page before")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_walk_skips_just_what_it_gave_in_any_order_until_it_is_forgotten() {
        let mut walks = Walks::default();
        let mut walk = walks.resume(None).unwrap();
        [7, 7, 8].into_iter().for_each(|mark| walk.give(mark));
        let cursor = walks.suspend(walk).to_string().parse().ok();
        let mut walk = walks.resume(cursor).unwrap();
        assert_eq!([9, 7, 8, 7, 7].map(|mark| walk.is_new(mark)), [true, false, false, false, true]);
        for _ in 0..MAX_WALKS {
            walks.suspend(walks.resume(None).unwrap());
        }
        assert!(walks.resume(cursor).is_none());
    }
}
