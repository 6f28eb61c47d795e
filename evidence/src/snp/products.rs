//! AMD's products, for readers of reference values that were written elsewhere.

use std::collections::BTreeMap;

use super::report::Product;

/// The product with this CPUID family and model.
pub fn product_of(family: u8, model: u8) -> Option<&'static str> {
    let generation = sev::Generation::identify_cpu(family, model).ok()?.titlecase();
    Product::ALL.iter().map(|product| product.name()).find(|name| *name == generation)
}

/// The components of a packed TCB_VERSION, which differ by product.
pub fn unpack_tcb(product: &str, packed: u64) -> Option<BTreeMap<String, u64>> {
    let product = Product::ALL.iter().find(|known| known.name().eq_ignore_ascii_case(product))?;
    let bytes = packed.to_le_bytes();
    Some(product.tcb_layout().iter().map(|(name, byte, _)| ((*name).into(), bytes[*byte].into())).collect())
}
