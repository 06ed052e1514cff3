//! Keeps one sender's ordered writes from overtaking each other when one of them has to be tried again.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// One write's place among its sender's. The store takes it only after the one before.
#[derive(Default)]
pub struct WriteTurn {
    previous: RefCell<Option<Rc<WriteTurn>>>,
    progress: Cell<TurnProgress>,
}

/// How far a write has come.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum TurnProgress {
    #[default]
    Unstored,
    /// It waits in the store for an order queue, or behind a write that does.
    Parked,
    /// It is in the batch that the store is writing.
    Writing,
    Stored,
    Abandoned,
}

impl WriteTurn {
    pub fn follow(&self, previous: Option<Rc<Self>>) {
        self.previous.replace(previous);
    }

    pub fn set(&self, progress: TurnProgress) {
        let is_over = matches!(self.progress.get(), TurnProgress::Stored | TurnProgress::Abandoned);
        if !is_over {
            self.progress.set(progress);
        }
        if progress == TurnProgress::Stored {
            self.previous.take();
        }
    }

    /// Whether every earlier write is stored, given up, or ahead of this one in the same batch.
    pub fn has_come(&self) -> bool {
        !matches!(self.ahead(), Some(TurnProgress::Unstored | TurnProgress::Parked))
    }

    pub fn follows_parked(&self) -> bool {
        self.ahead() == Some(TurnProgress::Parked)
    }

    /// How far the last earlier write has come that is not given up.
    fn ahead(&self) -> Option<TurnProgress> {
        let mut previous = self.previous.borrow_mut();
        while let Some(abandoned) = previous.take_if(|turn| turn.progress.get() == TurnProgress::Abandoned) {
            previous.clone_from(&abandoned.previous.borrow());
        }
        previous.as_ref().map(|turn| turn.progress.get())
    }
}

impl Drop for WriteTurn {
    /// In a loop, since a sender can have thousands of writes under way.
    fn drop(&mut self) {
        let mut next = self.previous.take();
        while let Some(turn) = next.and_then(Rc::into_inner) {
            next = turn.previous.take();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_waits_for_every_earlier_one_that_is_not_given_up() {
        let turns: [Rc<WriteTurn>; 3] = Default::default();
        turns.windows(2).for_each(|pair| pair[1].follow(Some(Rc::clone(&pair[0]))));
        let may_go = || turns.each_ref().map(|turn| turn.has_come());
        assert_eq!(may_go(), [true, false, false]);
        turns[0].set(TurnProgress::Writing);
        assert_eq!(may_go(), [true, true, false]);
        turns[0].set(TurnProgress::Unstored);
        turns[1].set(TurnProgress::Abandoned);
        assert!(!turns[2].has_come());
        turns[0].set(TurnProgress::Stored);
        assert!(turns[2].has_come());
    }
}
