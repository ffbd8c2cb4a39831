//! Decides where the nodes of a scan come from. It reads no data and asks no source.
//!
//! Take `collection("shop")/store/book[price > 5]`, with the view `collection("shop")/store/book[price > 10]`.
//!
//! 1. [`choose`] finds the views that match the scan, and [`estimate`]s whether each is worth its search.
//! 2. The scan's [`Account`] says whether views have lately paid for this shape of scan, and how long a check may take.
//! 3. With the listing from that check, [`divide()`] gives the [`ScanPlan`]. Here the view gives its books, and the source
//!    is sent `book[price > 5][not(price > 10)]`. For a file that has changed, the source is sent the whole pattern.

mod choice;
mod divide;
pub mod estimate;
mod plan;
mod price;
#[cfg(test)]
mod tests;

pub use choice::{Choice, Evidence, Rejection, ViewMatch, choose, contains_scan, helping_views};
pub use divide::{divide, local, overlaid, unchecked};
pub use plan::{Behind, DividedPart, Group, Lack, LocalPart, Part, ScanPlan};
pub use price::{Account, Prices, Shape, Verdict};
