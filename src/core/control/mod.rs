//! The control state: what the operator sets while Harepost runs, and how it is kept and shared.
//!
//! A `Replica` is one instance's copy. Its `writer` turns each request into changes, which take effect once
//! they are safe: in the instance's file, or in a stream that its `follower` reads together with the other
//! instances. It is told what was read and saved, and returns what to send, to save and to answer.

mod catch_up;
mod change;
mod follower;
mod peers;
mod record;
mod replica;
mod saves;
mod state;
mod writer;
