//! Each gate and each duty: a good request with one thing changed, and the exact code.

mod bootstrap;
mod limits;
mod release;
mod renewal;
