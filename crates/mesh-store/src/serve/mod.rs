//! Answers other nodes' questions and pulls, and tells them of news.

pub(crate) mod audience;
pub(crate) mod membership;
pub(crate) mod pulls;
pub(crate) mod responder;
