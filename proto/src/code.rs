//! The codes of errors that XQuery has none for.

/// A source cannot be reached or read.
pub const SOURCE: &str = "XWSO0001";
/// A file changed between two uses in one query.
pub const CHANGED: &str = "XWSO0002";
/// An adapter or its client broke the contract.
pub const CONTRACT: &str = "XWSO0003";
/// An adapter leaves a select to the mediator. No user sees this.
pub const DECLINED: &str = "XWSO0004";
/// `cache = only`, and the views do not cover the query.
pub const NOT_CACHED: &str = "XWCA0001";
/// The view store cannot be read or written.
pub const STORE: &str = "XWCA0002";
/// The disk, or the budget of `--disk`, has no room for a view.
pub const STORE_FULL: &str = "XWCA0003";
pub const CANCELLED: &str = "XWQU0001";
pub const TIMEOUT: &str = "XWQU0002";
/// A fault in xweir itself.
pub const INTERNAL: &str = "XWQU0003";
/// Too many queries or connections, or a request that is too large.
pub const OVER_LIMIT: &str = "XWQU0004";
/// The token is missing, wrong or revoked.
pub const UNAUTHENTICATED: &str = "XWAC0001";
/// A grant or the administrator's role is missing.
pub const DENIED: &str = "XWAC0002";
/// etcd or another node cannot be reached, or does not fit this node.
pub const CLUSTER: &str = "XWCL0001";
/// The catalog has no such name.
pub const UNKNOWN_NAME: &str = "XWAD0001";
pub const NAME_TAKEN: &str = "XWAD0002";
/// A view needs the source or view that was to go.
pub const IN_USE: &str = "XWAD0003";
/// A name or URL is not well formed.
pub const BAD_DEFINITION: &str = "XWAD0004";

/// Whether asking again may help.
pub fn may_pass(code: &str) -> bool {
    [CHANGED, STORE].contains(&code)
}
