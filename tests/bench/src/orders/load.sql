-- Each customer has 10 orders and each order 5 lines, scattered over their tables. psql's :scale multiplies the rows.
CREATE TABLE customer AS
SELECT i::integer AS id, concat('Customer ', i) AS name, concat('C', mod(i, 50)) AS country
FROM generate_series(1, 20000::bigint * :scale) AS i;

CREATE TABLE orders AS
SELECT i::integer AS id,
       (1 + mod(7 * i, 20000 * :scale))::integer AS customer_id,
       make_date(2020, 1, 1) + mod(i, 2000)::integer AS placed
FROM generate_series(1, 200000::bigint * :scale) AS i;

CREATE TABLE line AS
SELECT i::integer AS id,
       (1 + mod(13 * i, 200000 * :scale))::integer AS order_id,
       concat('P', mod(i, 4999)) AS product,
       (1 + mod(i, 9))::integer AS quantity
FROM generate_series(1, 1000000::bigint * :scale) AS i;

ALTER TABLE customer ADD PRIMARY KEY (id);
ALTER TABLE orders ADD PRIMARY KEY (id);
ALTER TABLE line ADD PRIMARY KEY (id);
CREATE INDEX customers_by_country ON customer (country);
CREATE INDEX orders_by_customer ON orders (customer_id);
CREATE INDEX lines_by_order ON line (order_id);

VACUUM ANALYZE;
-- Or the load would still be written out while queries are timed.
CHECKPOINT;
