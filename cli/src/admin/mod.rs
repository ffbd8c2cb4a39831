//! The commands that manage a server.

pub mod catalog;
mod describe;
pub mod indexes;
pub mod sources;
pub mod status;
mod suggestion;
pub mod users;
pub mod views;
