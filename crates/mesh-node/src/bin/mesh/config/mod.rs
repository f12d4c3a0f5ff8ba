//! A node's settings: `node.yaml`, the variables that override it, and the files that it names.

mod check;
pub(crate) mod environment;
mod file;
mod load;
pub(crate) mod plan;
pub(crate) mod rules;
mod text;
mod values;
mod yaml;

pub(crate) use self::check::check;
pub(crate) use self::load::load;
