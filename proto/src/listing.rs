//! Documents in the order of their names, in a form that is cheap to change and to compare.
//!
//! The documents lie in pages of about 256. A name's hash decides whether it begins a page, and each page keeps the sum
//! of its documents' hashes. So a changed copy shares all other pages, and two listings are compared page by page even
//! if they were built apart.

use std::cmp::Ordering;
use std::ops::RangeInclusive;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use crate::v1;

const DOCUMENTS_PER_PAGE: u64 = 256;

pub trait Listed {
    fn name(&self) -> &str;

    /// Equal for two documents of one name only if they are the same.
    fn version(&self) -> &[u8];
}

impl Listed for v1::DocumentVersion {
    fn name(&self) -> &str {
        &self.name
    }

    fn version(&self) -> &[u8] {
        &self.version
    }
}

pub struct Listing<D = v1::DocumentVersion> {
    /// None is empty.
    pages: Vec<Page<D>>,
    count: usize,
    sum: u128,
    ordered_digest: OnceLock<Bytes>,
}

struct Page<D> {
    sum: u128,
    documents: Arc<Vec<Arc<D>>>,
}

/// A name under which two listings have different things.
pub struct Difference<'a, Old, New> {
    pub name: &'a str,
    pub old: Option<&'a Arc<Old>>,
    pub new: Option<&'a Arc<New>>,
}

fn begins_page(document: &impl Listed) -> bool {
    xxh3_64(document.name().as_bytes()).is_multiple_of(DOCUMENTS_PER_PAGE)
}

fn add_to_hash(document: &impl Listed, hasher: &mut Xxh3) {
    for part in [document.name().as_bytes(), document.version()] {
        hasher.update(part);
        hasher.update(&(part.len() as u64).to_le_bytes());
    }
}

fn hash(document: &impl Listed) -> u128 {
    let mut hasher = Xxh3::new();
    add_to_hash(document, &mut hasher);
    hasher.digest128()
}

impl<D: Listed> Page<D> {
    fn new(documents: Vec<Arc<D>>) -> Page<D> {
        let sum = documents.iter().fold(0u128, |sum, document| sum.wrapping_add(hash(&**document)));
        Page { sum, documents: Arc::new(documents) }
    }

    fn first_name(&self) -> &str {
        self.documents[0].name()
    }

    fn search(&self, name: &str) -> Result<usize, usize> {
        self.documents.binary_search_by(|document| document.name().cmp(name))
    }
}

impl<D: Listed> Listing<D> {
    /// The documents must be in code point order of their names, with no name twice.
    pub fn of_sorted(documents: impl IntoIterator<Item = Arc<D>>) -> Listing<D> {
        let documents: Vec<Arc<D>> = documents.into_iter().collect();
        let runs = documents.chunk_by(|_, next| !begins_page(&**next));
        Listing::of_pages(runs.map(|run| Page::new(run.to_vec())).collect())
    }

    fn of_pages(pages: Vec<Page<D>>) -> Listing<D> {
        let count = pages.iter().map(|page| page.documents.len()).sum();
        let sum = pages.iter().fold(0u128, |sum, page| sum.wrapping_add(page.sum));
        Listing { pages, count, sum, ordered_digest: OnceLock::new() }
    }

    pub fn len(&self) -> usize {
        self.count
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Arc<D>> {
        self.pages.iter().flat_map(|page| page.documents.iter())
    }

    /// The page that has `name`, or would have it.
    fn page_for(&self, name: &str) -> usize {
        self.pages.partition_point(|page| page.first_name() <= name).saturating_sub(1)
    }

    pub fn get(&self, name: &str) -> Option<&Arc<D>> {
        let page = self.pages.get(self.page_for(name))?;
        page.search(name).ok().map(|at| &page.documents[at])
    }

    /// From the first name to the last.
    pub fn names(&self) -> Option<RangeInclusive<&str>> {
        Some(self.iter().next()?.name()..=self.iter().next_back()?.name())
    }

    /// The documents with these names.
    pub fn within(&self, names: RangeInclusive<&str>) -> Listing<D> {
        let (first, last) = names.into_inner();
        let mut pages = Vec::new();
        for page in self.pages.iter().take(self.page_for(last) + 1).skip(self.page_for(first)) {
            let start = page.documents.partition_point(|document| document.name() < first);
            let end = page.documents.partition_point(|document| document.name() <= last);
            if start == 0 && end == page.documents.len() {
                pages.push(page.clone());
            } else if start < end {
                pages.push(Page::new(page.documents[start..end].to_vec()));
            }
        }
        Listing::of_pages(pages)
    }

    /// The documents below a folder, at any depth.
    pub fn below(&self, folder: &str) -> Listing<D> {
        // `0` follows `/`.
        let past_the_folder = format!("{folder}0");
        let mut below = self.within(&format!("{folder}/")..=&past_the_folder);
        below.remove(&past_the_folder);
        below
    }

    /// Adds the document, or replaces the one of its name.
    pub fn insert(&mut self, document: Arc<D>) {
        if self.pages.is_empty() {
            *self = Listing::of_sorted([document]);
            return;
        }
        let number = self.page_for(document.name());
        let page = &mut self.pages[number];
        let mut change = hash(&*document);
        let place = page.search(document.name());
        let documents = Arc::make_mut(&mut page.documents);
        match place {
            Ok(at) => change = change.wrapping_sub(hash(&*std::mem::replace(&mut documents[at], document))),
            Err(at) => {
                documents.insert(at, document);
                self.count += 1;
            }
        }
        self.note_change(number, change);
        if let Err(at) = place {
            // A document that went before all others may have pushed one that begins a page to the second place.
            self.split_if_page_begins(number, at.max(1));
        }
    }

    fn split_if_page_begins(&mut self, number: usize, at: usize) {
        let page = &mut self.pages[number];
        if page.documents.get(at).is_some_and(|document| begins_page(&**document)) {
            let second = Page::new(Arc::make_mut(&mut page.documents).split_off(at));
            page.sum = page.sum.wrapping_sub(second.sum);
            self.pages.insert(number + 1, second);
        }
    }

    pub fn remove(&mut self, name: &str) {
        let number = self.page_for(name);
        let Some(page) = self.pages.get_mut(number) else { return };
        let Ok(at) = page.search(name) else { return };
        let removed = Arc::make_mut(&mut page.documents).remove(at);
        self.count -= 1;
        self.note_change(number, hash(&*removed).wrapping_neg());
        if self.pages[number].documents.is_empty() {
            self.pages.remove(number);
        } else if at == 0 && number > 0 {
            // The page has lost the document that began it.
            let rest = self.pages.remove(number);
            let before = &mut self.pages[number - 1];
            Arc::make_mut(&mut before.documents).extend(rest.documents.iter().cloned());
            before.sum = before.sum.wrapping_add(rest.sum);
        }
    }

    fn note_change(&mut self, page: usize, change_of_sum: u128) {
        self.pages[page].sum = self.pages[page].sum.wrapping_add(change_of_sum);
        self.sum = self.sum.wrapping_add(change_of_sum);
        self.ordered_digest.take();
    }

    /// Whether both have the same names at the same versions.
    pub fn is_same_as<Other>(&self, other: &Listing<Other>) -> bool {
        self.sum == other.sum
    }

    /// The digest of an adapter that tells changes.
    pub fn summed_digest(&self) -> Bytes {
        Bytes::copy_from_slice(&self.sum.to_le_bytes())
    }

    /// The digest of any other adapter, which manifests also store. It takes a pass over all documents, once.
    pub fn ordered_digest(&self) -> &Bytes {
        self.ordered_digest.get_or_init(|| {
            let mut hasher = Xxh3::new();
            self.iter().for_each(|document| add_to_hash(&**document, &mut hasher));
            Bytes::copy_from_slice(&hasher.digest128().to_le_bytes())
        })
    }

    /// What differs in `new`, in the order of the names.
    pub fn differences<'a, New: Listed>(&'a self, new: &'a Listing<New>) -> Vec<Difference<'a, D, New>> {
        if self.is_same_as(new) {
            return Vec::new();
        }
        let (olds, news) = unshared_documents(&self.pages, &new.pages);
        let mut olds = olds.into_iter().peekable();
        let mut news = news.into_iter().peekable();
        let mut differences = Vec::new();
        loop {
            let (name, order) = match (olds.peek().copied(), news.peek().copied()) {
                (Some(old), Some(new)) => (old.name().min(new.name()), old.name().cmp(new.name())),
                (Some(old), None) => (old.name(), Ordering::Less),
                (None, Some(new)) => (new.name(), Ordering::Greater),
                (None, None) => return differences,
            };
            let old = olds.next_if(|_| order.is_le());
            let new = news.next_if(|_| order.is_ge());
            if old.map(|old| old.version()) != new.map(|new| new.version()) {
                differences.push(Difference { name, old, new });
            }
        }
    }
}

/// For each side, the documents of the pages that the other side lacks.
fn unshared_documents<'a, A: Listed, B: Listed>(
    mut ones: &'a [Page<A>],
    mut others: &'a [Page<B>],
) -> (Vec<&'a Arc<A>>, Vec<&'a Arc<B>>) {
    let (mut of_ones, mut of_others) = (Vec::new(), Vec::new());
    while let ([one, later_ones @ ..], [other, later_others @ ..]) = (ones, others) {
        if one.sum == other.sum {
            (ones, others) = (later_ones, later_others);
        } else if one.first_name() <= other.first_name() {
            of_ones.extend(one.documents.iter());
            ones = later_ones;
        } else {
            of_others.extend(other.documents.iter());
            others = later_others;
        }
    }
    of_ones.extend(ones.iter().flat_map(|page| page.documents.iter()));
    of_others.extend(others.iter().flat_map(|page| page.documents.iter()));
    (of_ones, of_others)
}

impl<D> Default for Listing<D> {
    fn default() -> Listing<D> {
        Listing { pages: Vec::new(), count: 0, sum: 0, ordered_digest: OnceLock::new() }
    }
}

impl<D> Clone for Listing<D> {
    fn clone(&self) -> Listing<D> {
        Listing { pages: self.pages.clone(), ordered_digest: self.ordered_digest.clone(), ..*self }
    }
}

impl<D> Clone for Page<D> {
    fn clone(&self) -> Page<D> {
        Page { sum: self.sum, documents: self.documents.clone() }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use super::*;

    type Model = BTreeMap<String, u8>;

    fn document(name: &str, version: u8) -> Arc<v1::DocumentVersion> {
        Arc::new(v1::DocumentVersion { name: name.into(), version: vec![version].into(), ranges: Vec::new() })
    }

    fn built_anew(model: &Model) -> Listing {
        Listing::of_sorted(model.iter().map(|(name, version)| document(name, *version)))
    }

    fn page_sums(listing: &Listing) -> Vec<u128> {
        listing.pages.iter().map(|page| page.sum).collect()
    }

    #[test]
    fn a_changed_listing_equals_one_built_anew_and_tells_its_changes() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut model, mut listing) = (Model::new(), Listing::default());
        for round in 0..60 {
            let (model_before, before) = (model.clone(), listing.clone());
            for _ in 0..rng.usize(..600) {
                let name = format!("{}/{}", rng.u8(..3), rng.u32(..1500));
                if rng.u32(..60) < round {
                    model.remove(&name);
                    listing.remove(&name);
                } else {
                    let version = rng.u8(..2);
                    listing.insert(document(&name, version));
                    model.insert(name, version);
                }
            }
            let anew = built_anew(&model);
            assert_eq!((listing.len(), page_sums(&listing)), (model.len(), page_sums(&anew)));
            assert_eq!(listing.ordered_digest(), anew.ordered_digest());
            assert!(model.iter().all(|(name, version)| listing.get(name).unwrap().version[..] == [*version]));

            let names: BTreeSet<&String> = model.keys().chain(model_before.keys()).collect();
            let changed = names.into_iter().filter(|name| model.get(*name) != model_before.get(*name));
            assert!(before.differences(&listing).iter().map(|difference| difference.name).eq(changed));

            let in_folder = model.keys().filter(|name| name.starts_with("1/"));
            assert!(listing.below("1").iter().map(|document| &document.name).eq(in_folder));
        }
    }

    #[test]
    fn one_change_leaves_all_other_pages_unread() {
        let before = built_anew(&(0..20_000).map(|number| (number.to_string(), 0)).collect());
        let mut after = before.clone();
        after.insert(document("777", 1));
        let (olds, news) = unshared_documents(&before.pages, &after.pages);
        let page = &before.pages[before.page_for("777")];
        assert_eq!([olds.len(), news.len()], [page.documents.len(); 2]);
    }
}
