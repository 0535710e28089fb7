//! Random text for keys, tokens and identities.

/// Returns this many random bytes from the kernel, in hex.
pub fn random_hex(bytes: usize) -> String {
    let mut random = vec![0; bytes];
    getrandom::fill(&mut random).expect("the kernel supplies random bytes");
    hex::encode(random)
}
