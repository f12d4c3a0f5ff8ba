//! Client tokens and what they grant in a mesh realm.
