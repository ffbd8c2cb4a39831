create table stock (id integer primary key, book integer, place text, count integer);
insert into stock values (1, 1, 'attic', 3), (2, 2, 'attic', 0), (3, 2, 'cellar', 8), (4, 4, null, 5);
