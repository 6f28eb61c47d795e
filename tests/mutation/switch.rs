//! Goes into a scratch copy of `keyvouch-protocol`, never into the product.
//!
//! Tests start their children with no environment, so a mutant is chosen by a file that is named after the test's session.

use std::{
    collections::BTreeSet,
    fs,
    io::Write,
    sync::{LazyLock, Mutex},
};

static FILE: LazyLock<String> = LazyLock::new(|| {
    let stat = fs::read_to_string("/proc/self/stat").unwrap();
    format!("SESSIONS/{}", stat.rsplit_once(") ").unwrap().1.split(' ').nth(3).unwrap())
});
static CHOSEN: LazyLock<u32> = LazyLock::new(|| fs::read_to_string(&*FILE).unwrap().trim().parse().unwrap());
static REACHED: Mutex<BTreeSet<u32>> = Mutex::new(BTreeSet::new());

/// Which of a place's mutants is on, or 0. With none on anywhere, it notes that the test got here.
pub fn chosen(place: u32, mutants: &[u32]) -> u32 {
    if *CHOSEN == 0 && REACHED.lock().unwrap().insert(place) {
        let mut log = fs::File::options().create(true).append(true).open(format!("{}.reached", *FILE)).unwrap();
        log.write_all(format!("{place}\n").as_bytes()).unwrap();
    }
    if mutants.contains(&CHOSEN) { *CHOSEN } else { 0 }
}

/// An `ensure!` that can be taken out. A test has reached it only if the condition failed.
#[macro_export]
macro_rules! ensure_unless {
    ($id:literal, $condition:expr, $($refusal:tt)+) => {
        $crate::ensure!($condition || $crate::switch::chosen($id, &[$id]) != 0, $($refusal)+)
    };
}

/// A function that holds all its mutants needs more stack than a thread gets.
#[allow(unsafe_code)]
#[unsafe(link_section = ".init_array")]
#[used]
static BEFORE_MAIN: extern "C" fn() = {
    extern "C" fn more_stack() {
        // SAFETY: there is no other thread yet.
        unsafe { std::env::set_var("RUST_MIN_STACK", "67108864") }
    }
    more_stack
};
