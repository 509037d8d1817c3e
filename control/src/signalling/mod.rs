//! The sockets that MGCP and H.248 are served on.

#[cfg(fuzzing)]
pub(crate) mod fuzzing;
pub(crate) mod h248;
pub(crate) mod mgcp;
#[cfg(test)]
mod tests;
