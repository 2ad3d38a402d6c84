const response = await fetch("https://api.test/search", {
  method: "POST",
  headers: { Authorization: `Bearer ${process.env.API_TOKEN}`, "Content-Type": "application/json" },
  body: "{}",
});
console.log(await response.text());
