// Uses node-postgres as a program under `keyvalet run` would, and prints what it saw.
import pg from "pg";

const client = new pg.Client({ connectionString: process.env.DATABASE_URL });
await client.connect();
for (const n of [1, 2]) {
  const { rows } = await client.query({ name: "double", text: "SELECT $1::int * 2 AS twice", values: [n] });
  console.log("twice", rows[0].twice);
}
await client.query("DELETE FROM items WHERE id = $1", [1]).catch((error) => console.log("refused", error.code));
const { rows } = await client.query("SELECT name FROM items WHERE id = 1");
console.log("still", rows[0].name);
await client.end();
