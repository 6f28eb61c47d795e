//! What each platform's Evidence is made of, and which of its claims identify a workload.

use keyvouch_protocol::{Code, Result};

use crate::{azure, nitro, nvidia, sample, snp, tdx, tpm};

/// Every platform that can be verified. One whose files include another's comes before it.
pub const ALL: &[&Platform] = &[
    &azure::TDX,
    &azure::SNP,
    &snp::PLATFORM,
    &tdx::PLATFORM,
    &tpm::PLATFORM,
    &nitro::PLATFORM,
    &nvidia::PLATFORM,
    &sample::PLATFORM,
    &sample::DEVICE,
];

/// One kind of Evidence.
#[derive(Debug)]
pub struct Platform {
    /// Its name in Evidence, results and references.
    pub name: &'static str,
    /// An evidence directory is of this platform if, for each group, it has one of the group's files.
    pub marked_by: &'static [&'static [&'static str]],
    /// Every file that the platform reads.
    pub files: &'static [&'static str],
    /// Its measurements. References are indexed by the first.
    pub measurements: &'static [Measurement],
    /// Its TCB components, and whether a reference has to give each a floor.
    pub tcb: &'static [(&'static str, bool)],
    /// Whether it hides the guest's memory from the host.
    pub hides_memory: bool,
    /// Whether it attests beside a CPU, and never for a guest alone.
    pub is_device: bool,
}

/// One claim that a reference can pin.
#[derive(Clone, Copy, Debug)]
pub struct Measurement {
    /// Its name.
    pub name: &'static str,
    /// How its value is written.
    pub form: Form,
    /// Whether it identifies the workload. A reference must then state it, and one made from Evidence pins it.
    pub identifies: bool,
}

impl Measurement {
    pub(crate) const fn identifying(name: &'static str, form: Form) -> Self {
        Self { name, form, identifies: true }
    }

    pub(crate) const fn optional(name: &'static str, form: Form) -> Self {
        Self { name, form, identifies: false }
    }
}

/// `N` measurements, from several lists.
pub(crate) const fn joined<const N: usize>(lists: &[&[Measurement]]) -> [Measurement; N] {
    let (mut all, mut filled, mut list) = ([lists[0][0]; N], 0, 0);
    while list < lists.len() {
        all.split_at_mut(filled).1.split_at_mut(lists[list].len()).0.copy_from_slice(lists[list]);
        filled += lists[list].len();
        list += 1;
    }
    assert!(filled == N);
    all
}

/// How a measurement's value is written.
#[derive(Clone, Copy, Debug)]
pub enum Form {
    /// Lower-case hex of a byte string that has one of these lengths.
    Hex(&'static [usize]),
    /// A decimal number.
    Number,
    /// Any text.
    Text,
    /// A number in hex after `0x`. A reference may add `/` and a mask, to pin only those bits.
    Bits,
    /// One of these words.
    OneOf(&'static [&'static str]),
}

/// The platform with this name.
pub fn named(name: &str) -> Result<&'static Platform> {
    ALL.iter().copied().find(|platform| platform.name == name).ok_or_else(|| {
        let known: Vec<_> = ALL.iter().map(|platform| platform.name).collect();
        Code::EvidenceUnsupported
            .because(format!("unknown platform {name:.40?}; there are {}", known.join(", ")))
    })
}

/// The platform of an evidence directory, given what reads one of its files if it has it.
pub fn of_directory(read: impl Fn(&str) -> Option<Vec<u8>>) -> Option<&'static Platform> {
    if read(nvidia::REPORT).is_some_and(|report| nvidia::is_report(&report)) {
        return Some(&nvidia::PLATFORM);
    }
    let has_one_of = |group: &&[&str]| group.iter().any(|file| read(file).is_some());
    ALL.iter().copied().find(|platform| platform.marked_by.iter().all(has_one_of))
}
