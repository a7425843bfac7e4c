"""The examples of /docs, run as a newcomer runs them."""

from abslope_service.routes.cds import SERVICE


def test_the_examples_give_real_results_in_their_order(tab, expect, url):
    def execute(path):
        operation = tab.locator(f".opblock:has([data-path='{path}'])")
        operation.locator(".opblock-summary-control").click()
        with tab.expect_response(lambda response: response.request.resource_type == "fetch") as call:
            operation.get_by_role("button", name="Execute").click()
        expect(operation.locator(".live-responses-table .response .response-col_status")).to_have_text("200")
        return call.value.json()

    tab.goto(f"{url}/docs")
    (answer,) = execute("/v1/predict")["predictions"]
    assert answer["interval"]["lower"] < answer["prediction"]
    assert execute("/v1/outcomes")["stored"] == 1
    assert execute("/v1/course")["course"]
    assert execute(SERVICE)["cards"]
    assert execute("/v2/models/{name}")["inputs"]
