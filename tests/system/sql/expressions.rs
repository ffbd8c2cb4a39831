//! Expressions give what PostgreSQL gives.

use xweir_test_databases::Kind;

use crate::harness::Home;
use crate::statements::music;

#[test]
fn expressions_mean_what_they_mean_in_postgresql() {
    let (home, database) = (Home::new(), music(Kind::Postgres));
    let server = home.serve_sql(&[&format!("db={}", database.url())]);
    let queries = [
        "SELECT (-1.5)::int, 2.5::int, 2.7::float8::int, 0.1 + 0.2, 7 / 2, 0.1::float8 = 0.1, 1e20::float8 > 1.5",
        "SELECT to_char(timestamp '2024-03-09 17:05:01', 'YYYY-MM-DD\"T\"HH24:MI:SS Mon FMDD'), to_date('9.3.2024', 'DD.MM.YYYY')",
        "SELECT 'a_b' LIKE 'a/_b' ESCAPE '/', 'axb' LIKE 'a/_b' ESCAPE '/', 'a/\\' LIKE 'a//\\' ESCAPE '/'",
        "SELECT (SELECT title FROM album a WHERE a.artist = r.id AND (a.id % 5 = 1 OR a.id > 50)) FROM artist r WHERE id < 5 ORDER BY id",
        "SELECT a.id::text FROM album a WHERE id IN (9, 10) ORDER BY a.id",
        "SELECT country, count(*) FROM artist GROUP BY 1 ORDER BY 1 DESC FETCH FIRST 2 ROWS ONLY",
        "SELECT 1>-1, 1>=-1, 1<>-1, 1>+1, 2*-1, 1=-1, mod(1 + 6, 2 + 2) * 2, regexp_replace('banana', 'a(n)', '\\1', 'g')",
        "SELECT round(2 / 3.0, 4), round(1.0 / 3 * (7.0 / 9) * 123456789012, 2), 1e300::float8 / 1e299::float8",
        "SELECT round(123456.5::numeric * 100000::numeric * 1000::numeric, 1), 20.00 = '20.004', 20.00 IN ('20.004', '2e1')",
        "SELECT count(*) FROM album WHERE price = '1.501' OR price > '2.499'",
        "SELECT timestamp '9999-12-31' > now(), timestamp '9999-12-31' = '9999-12-31', date '9999-12-31' > now()",
        "SELECT timestamp '2024-03-01 05:00:00' - timestamp '2024-01-01', timestamp '2024-01-01' - date '2024-01-03'",
        "SELECT now() - timestamp '2020-01-01' > interval '30 days', interval '1 day' < interval '25 hours', interval '1 day' = '24:00:00'",
        "SELECT * FROM (VALUES (interval '25 hours'), (interval '1 day'), (interval '40 days'), (interval '1 month')) v (i) ORDER BY i",
        "SELECT interval '1 month 1 day' * 1.5, 2 * interval '90 minutes', interval '1 day' / 3",
        "SELECT date_part('second', timestamp '2024-01-01 00:00:01.5'), date_part('hour', timestamp '2024-01-03 05:00:00' - timestamp '2024-01-01')",
        "SELECT to_timestamp('2199-03-09 15', 'YYYY-MM-DD HH24')::timestamp, to_date('2020-03', 'YYYY-MM')",
        "SELECT timestamp '2024-01-02 03:04:05'::text, ARRAY[1, 2]::text, 2::float8::text, 'n' || 1.5::numeric, concat(interval '1 day', 1.50)",
        "SELECT artist FROM album WHERE id < 13 EXCEPT ALL SELECT id FROM artist ORDER BY 1",
        "SELECT country FROM artist INTERSECT ALL SELECT country FROM artist WHERE id < 6 ORDER BY 1",
        "SELECT (SELECT title FROM album a WHERE a.artist = r.id ORDER BY a.id DESC LIMIT 1) FROM artist r WHERE id < 5 ORDER BY id",
        "SELECT (SELECT a.id FROM album a WHERE a.artist = r.id ORDER BY 1 LIMIT 1) FROM artist r WHERE id < 5 ORDER BY id",
        "SELECT NOT 'f', 'no' IS FALSE FROM artist a JOIN artist b ON 't' WHERE ('yes') AND 'true' LIMIT 1",
        "SELECT a, b, a > 1.25 FROM (VALUES (1.5, 1.5), ('NaN'::float8, 0.1::real), (NULL, 2)) v (a, b) ORDER BY a",
        "VALUES (0.125::float8::numeric(8,2)), (1.50)",
        "SELECT 1.5 AS a UNION SELECT 'NaN'::float8 UNION ALL SELECT 2.25 ORDER BY a",
        "SELECT ARRAY['NaN'::float8, 1.5]",
        "SELECT CASE a WHEN 123456.789 THEN 1 WHEN 1.5 THEN 2 END FROM (VALUES ('NaN'::float8), (123456.789)) v (a) ORDER BY a",
        "SELECT a FROM (VALUES ('NaN'::float8), (123456.789)) v (a) WHERE a IN (SELECT b FROM (VALUES (123456.789), (1.5)) w (b))",
        "SELECT b FROM (VALUES (123456.789), (1.125)) w (b) WHERE b NOT IN (SELECT a FROM (VALUES ('NaN'::float8), (123456.789)) v (a))",
        "SELECT a FROM (VALUES ('NaN'::float8), (1)) v (a) WHERE a > ALL (SELECT price FROM album WHERE price > 0)",
        "SELECT count(*) FROM (VALUES ('NaN'::float8), (123456.789)) v (a) JOIN (VALUES (123456.789), (1.5)) w (a) USING (a)",
        "SELECT a FROM (VALUES ('NaN'::float8), (123456.789)) v (a) EXCEPT ALL SELECT 123456.789",
        "SELECT a FROM (VALUES ('NaN'::float8), (123456.789)) v (a) INTERSECT SELECT 123456.789",
        "SELECT (SELECT count(*) FROM album WHERE price = a) FROM (VALUES (1.5), (2::float8)) v (a) ORDER BY a",
        "SELECT n FROM (SELECT id + id AS n FROM artist) r WHERE EXISTS (SELECT 1 FROM album WHERE artist = n) ORDER BY n",
        "SELECT a, b FROM (VALUES (1.5), (2::float8)) v (a), LATERAL (SELECT b FROM (VALUES (1.5), (2.5)) w (b) WHERE b = a) x",
        "SELECT g FROM generate_series(1, 3) g",
    ];
    let psql = |url: &str, query: &str| {
        let done = std::process::Command::new("psql").args(["-XAt", url, "-c", query]).output().unwrap();
        String::from_utf8(done.stdout).unwrap() + &String::from_utf8_lossy(&done.stderr)
    };
    let answers = queries.map(|query| (query, psql(&server.sql_url(), query), psql(&database.url(), query)));
    let wrong: Vec<_> = answers.iter().filter(|(_, own, theirs)| own != theirs || own.contains("ERROR")).collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
    server.sql("SELECT id * 9223372036854775807 FROM artist").fails(1, &["22003"]);
    server.sql("SELECT (SELECT title FROM album a WHERE a.artist = r.id) FROM artist r").fails(1, &["21000"]);
}
