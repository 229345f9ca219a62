"""The route that reviews a fit, and starts nothing."""

from fastapi import APIRouter

from steinray_service._review import Draft, Review, review_of

router = APIRouter(tags=["jobs"])


@router.post("/v1/review")
def review(draft: Draft) -> Review:
    """How an unfinished fit's table reads, its parameters, and every mistake in it. Nothing is stored."""
    return review_of(draft)
