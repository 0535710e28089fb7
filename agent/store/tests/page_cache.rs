//! The memory tier: sharing, the order of eviction, and the limit on its bytes.

mod common;

use common::{content, key, label};
use datacache_store::PageCache;

#[test]
fn a_hit_shares_the_stored_bytes() {
    let cache = PageCache::new(1 << 20);
    let stored = cache.insert(key(1, 1, 0), &label(1, 1).into(), 100, vec![7; 1000]);
    let hit = cache.get(key(1, 1, 0), 150..5000).unwrap().bytes;
    assert_eq!(hit.as_ptr(), stored[50..].as_ptr());
    assert_eq!(hit.len(), 950);
    assert!(cache.get(key(1, 1, 0), 99..200).is_none());
    assert!(cache.get(key(1, 2, 0), 150..200).is_none());
}

#[test]
fn the_page_used_longest_ago_goes_first() {
    let cache = PageCache::new(35_000);
    for object in 0..3 {
        cache.insert(key(object, 1, 0), &label(1, 1).into(), 0, vec![0; 10_000]);
    }
    cache.get(key(0, 1, 0), 0..1).unwrap();
    cache.insert(key(3, 1, 0), &label(1, 1).into(), 0, vec![0; 10_000]);
    let kept: Vec<_> = (0..4)
        .filter(|&object| cache.contains(key(object, 1, 0), 0..10_000))
        .collect();
    assert_eq!(kept, [0, 2, 3]);
}

#[test]
fn an_evicted_page_counts_until_its_reader_is_done() {
    let cache = PageCache::new(15_000);
    let held = cache.insert(key(1, 1, 0), &label(1, 1).into(), 0, vec![0; 10_000]);
    cache.insert(key(2, 1, 0), &label(1, 1).into(), 0, vec![0; 10_000]);
    assert!(!cache.contains(key(2, 1, 0), 0..1));
    assert!(cache.used() >= 10_000);
    drop(held);
    assert_eq!(cache.used(), 0);
}

#[test]
fn overlapping_pages_give_the_right_bytes_within_the_limit() {
    let cache = PageCache::new(200_000);
    let mut random = fastrand::Rng::with_seed(3);
    let mut hits = 0;
    for step in 0..4000 {
        let key = key(random.u32(..3), random.u32(..2), random.u32(..2));
        let start = random.usize(..20_000);
        let end = start + random.usize(1..6000);
        let block = content(key, end);
        let range = start as u32..end as u32;
        if let Some(hit) = cache.get(key, range.clone()) {
            assert_eq!(hit.bytes, block[start..start + hit.bytes.len()]);
            hits += 1;
        }
        if random.bool() {
            cache.insert(
                key,
                &label(1, 1).into(),
                range.start,
                block[start..].to_vec(),
            );
            assert!(cache.contains(key, range));
        }
        if step % 500 == 0 {
            cache.resize(random.u64(50_000..200_000));
        }
        assert!(cache.used() <= cache.capacity());
    }
    assert!(hits > 500, "{hits}");
    cache.resize(0);
    assert_eq!(cache.used(), 0);
}

#[test]
fn clearing_takes_only_the_pages_under_the_prefix() {
    let cache = PageCache::new(1 << 20);
    for object in [1, 12, 2] {
        cache.insert(key(object, 1, 0), &label(object, 1).into(), 0, vec![0; 100]);
    }
    assert_eq!(cache.clear("lake/1"), 200);
    assert_eq!(
        [1, 12, 2].map(|object| cache.pages_of(key(object, 1, 0).object.name).len()),
        [0, 0, 1]
    );
}
