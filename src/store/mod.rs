//! Where jobs are kept: admitted, made to wait, buried and replayed.

pub mod rabbit;
