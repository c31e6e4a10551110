/**
 * Methods of one kind share their way from the form to the charts, so `npm test` takes it with one
 * of them. With EVERY_METHOD set, all do. Each case has its method's name in it.
 */
export function oneOrEvery(method, cases) {
  return process.env.EVERY_METHOD ? cases : [cases.find((each) => each.includes(method))];
}
