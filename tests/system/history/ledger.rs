//! The accounts that writers change, as each writer knows them.
//!
//! A ledger is a share of the table's rows, or one file. It has one writer, so no transaction waits for another's rows.

use std::collections::BTreeMap;
use std::fmt::Write;

use fastrand::Rng;

pub const LEDGERS: usize = 6;
pub const BRANCHES: i64 = 20;
/// The stored views hold the accounts with at least this amount, and the branches below `FIRST_WESTERN`.
pub const RICH: i64 = 100;
pub const FIRST_WESTERN: i64 = 10;
pub const TOTAL: i64 = LEDGERS as i64 * ACCOUNTS as i64 * RICH;
pub const COLUMNS: [&str; 6] = ["id", "branch", "amount", "commits", "poor", "western"];

const ACCOUNTS: usize = 840;

pub type Row = [Option<i64>; COLUMNS.len()];

#[derive(Clone, Copy)]
struct Account {
    branch: i64,
    amount: i64,
}

pub struct Ledger {
    pub number: usize,
    pub commits: usize,
    /// The account that carries the counter. It never changes otherwise, and lies inside every view.
    counter: i64,
    accounts: BTreeMap<i64, Account>,
}

pub enum Change {
    Insert(i64),
    Update(i64),
    Delete(i64),
}

impl Ledger {
    pub fn new(number: usize) -> Ledger {
        // The ledgers' keys interleave, and leave gaps for inserts. The counters lie far apart, in the ledgers' order.
        let id = |place: usize| (2 * place * LEDGERS + number) as i64;
        let account = |place| (id(place), Account { branch: place as i64 % BRANCHES, amount: RICH });
        let counter = id(number * ACCOUNTS / LEDGERS);
        let mut accounts: BTreeMap<_, _> = (0..ACCOUNTS).map(account).collect();
        accounts.insert(counter, Account { branch: 0, amount: RICH });
        let mut ledger = Ledger { number, commits: 0, counter, accounts };
        let mut rng = Rng::with_seed(number as u64);
        (0..ACCOUNTS / 2).for_each(|_| drop(ledger.transfer(&mut rng)));
        ledger
    }

    /// Makes one transaction's changes. They keep the total.
    pub fn transact(&mut self, rng: &mut Rng) -> Vec<Change> {
        let mut changes = self.transfer(rng);
        changes.extend(match rng.u32(..4) {
            0 => self.open(rng),
            1 if self.accounts.len() > ACCOUNTS / 2 => self.close(rng),
            2 => self.relocate(rng),
            _ => Vec::new(),
        });
        self.commits += 1;
        changes.push(Change::Update(self.counter));
        changes
    }

    fn transfer(&mut self, rng: &mut Rng) -> Vec<Change> {
        let [from, to] = self.pick_two(rng);
        self.pay(from, to, rng.i64(0..=self.accounts[&from].amount));
        vec![Change::Update(from), Change::Update(to)]
    }

    fn open(&mut self, rng: &mut Rng) -> Vec<Change> {
        let [from, _] = self.pick_two(rng);
        // Some keys lie past the last one.
        let new = (rng.usize(..ACCOUNTS * 5 / 2) * LEDGERS + self.number) as i64;
        if self.accounts.contains_key(&new) {
            return Vec::new();
        }
        self.accounts.insert(new, Account { branch: rng.i64(0..BRANCHES), amount: 0 });
        self.pay(from, new, self.accounts[&from].amount);
        vec![Change::Insert(new), Change::Update(from)]
    }

    fn close(&mut self, rng: &mut Rng) -> Vec<Change> {
        let [old, heir] = self.pick_two(rng);
        self.pay(old, heir, self.accounts[&old].amount);
        self.accounts.remove(&old);
        vec![Change::Delete(old), Change::Update(heir)]
    }

    fn relocate(&mut self, rng: &mut Rng) -> Vec<Change> {
        let [id, _] = self.pick_two(rng);
        self.accounts.get_mut(&id).unwrap().branch = rng.i64(0..BRANCHES);
        vec![Change::Update(id)]
    }

    fn pick_two(&self, rng: &mut Rng) -> [i64; 2] {
        let mut pick = || *self.accounts.keys().nth(rng.usize(..self.accounts.len())).unwrap();
        loop {
            let pair = [pick(), pick()];
            if pair[0] != pair[1] && !pair.contains(&self.counter) {
                return pair;
            }
        }
    }

    fn pay(&mut self, from: i64, to: i64, amount: i64) {
        self.accounts.get_mut(&from).unwrap().amount -= amount;
        self.accounts.get_mut(&to).unwrap().amount += amount;
    }

    /// The counter's row also says how much lies outside each view, so that a view alone adds up to the total.
    pub fn row(&self, id: i64) -> Option<Row> {
        let Account { branch, amount } = *self.accounts.get(&id)?;
        let sum = |is_outside: fn(&&Account) -> bool| {
            (id == self.counter).then(|| self.accounts.values().filter(is_outside).map(|other| other.amount).sum())
        };
        let commits = (id == self.counter).then_some(self.commits as i64);
        let (poor, western) = (sum(|other| other.amount < RICH), sum(|other| other.branch >= FIRST_WESTERN));
        Some([Some(id), Some(branch), Some(amount), commits, poor, western])
    }

    pub fn rows(&self) -> impl Iterator<Item = Row> {
        self.accounts.keys().filter_map(|&id| self.row(id))
    }

    /// In the shape that a table has.
    pub fn xml(&self) -> String {
        let mut xml = String::from("<account>");
        for row in self.rows() {
            xml += "<row>";
            for (name, value) in COLUMNS.iter().zip(row).filter_map(|(name, value)| Some((name, value?))) {
                write!(xml, "<{name}>{value}</{name}>").unwrap();
            }
            xml += "</row>";
        }
        xml + "</account>"
    }
}
