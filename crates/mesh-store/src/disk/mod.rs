//! This node's logs and files. Nothing here talks to another node.

pub(crate) mod append;
pub(crate) mod attributes;
pub(crate) mod config;
pub(crate) mod copies;
pub(crate) mod inventory;
pub(crate) mod local_pull;
pub(crate) mod marks;
pub(crate) mod quota;
pub(crate) mod reader;
pub(crate) mod run;
pub(crate) mod storage;
pub(crate) mod summaries;
pub(crate) mod timestamps;
