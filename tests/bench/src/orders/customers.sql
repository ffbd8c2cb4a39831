-- The customers of one country as customers.xq builds them, one to a row.
SELECT xmlelement(NAME customer, xmlattributes(c.id, c.country), (
    SELECT xmlagg(xmlelement(NAME "order", xmlattributes(o.id), (
        SELECT xmlagg(xmlelement(NAME line, xmlattributes(l.quantity AS n), l.product) ORDER BY l.id)
        FROM line l
        WHERE l.order_id = o.id
    )) ORDER BY o.id)
    FROM orders o
    WHERE o.customer_id = c.id
))::text
FROM customer c
WHERE c.country = $1
ORDER BY c.id
